//! The device form of every stage, which the CPU can take too, and the narrower precisions.

use candle_core::Device;
use tokensift_datasets::Rows;
use tokensift_kernels::{instruction_set, simulate_device};
use tokensift_lm::{Batch, Learner, Model, TokenMask, TrainSettings, Trainer};
use tokensift_scoring::{
    Blade, BladeSettings, Bliss, BlissSettings, Keep, LossScorer, RandomMask, ReferenceSettings,
    ReferenceTrainer, Rho1, Scope, ScoreModel, Scorer,
};

use crate::sandbox::Sandbox;

/// Each stage, and the figure by which it is compared.
const STAGES: [(&str, &str); 10] = [
    (
        "fit domains pool --target target --proxy warm --llm other --kl-direction llm-proxy --distill-steps 2 --steps 2",
        "target_loss",
    ),
    (
        "fit mates pool --target target --proxy warm --probes 30 --target-rows 2 --steps 2",
        "held_out_spearman",
    ),
    ("train pool --model warm --steps 3 --mask random --precision f32", "loss"),
    (
        "train pool --model warm --steps 4 --mask blade --target target --keep-per row --precision f32",
        "loss",
    ),
    (
        "train pool --model warm --steps 3 --mask rho1 --reference other --micro-batch-size 5 --precision f32",
        "loss",
    ),
    ("train pool --model warm --steps 3 --precision bf16", "loss"),
    (
        "fit bliss pool --target target --proxy warm --llm other --steps 2 --solver-steps 2",
        "target_loss",
    ),
    ("score target --scorer scorer --precision f32", "mean_score"),
    ("score target --model warm --reference other --precision bf16", "mean_score"),
    ("eval warm --data target", "loss"),
];

#[test]
fn every_stage_gives_the_same_result_in_the_device_form_and_on_a_gpu_if_there_is_one() {
    let mut sandbox = Sandbox::with_model();
    sandbox.run("train target --model warm --steps 10 --out other");
    sandbox.run("fit bliss pool --target target --proxy warm --steps 10 --out scorer");
    let figures = |sandbox: &Sandbox, name: &str, options: &str| {
        let figure = |((line, key), number)| {
            sandbox.run(&format!("{line} {options} --out {name}{number}"))[key].as_f64().unwrap()
        };
        STAGES.into_iter().zip(0..).map(figure).collect::<Vec<f64>>()
    };
    let (fused, mut others) = (figures(&sandbox, "fused", ""), Vec::new());
    if Device::cuda_if_available(0).is_ok_and(|device| device.is_cuda()) {
        others.push(figures(&sandbox, "gpu", "--device cuda"));
    } else {
        sandbox.refuses("eval warm --data target --device cuda", 1, &["--device cuda"]);
    }
    sandbox.set("TOKENSIFT_KERNELS", "device");
    others.push(figures(&sandbox, "device", ""));
    for other in others {
        assert_ne!(other, fused, "the same kernels ran");
        for ((found, expected), (line, _)) in other.iter().zip(&fused).zip(STAGES) {
            let tolerance = if line.contains("bf16") { 1e-2 } else { 1e-3 };
            assert!((found - expected).abs() < tolerance, "{line}: {found} against {expected}");
        }
    }
}

#[test]
fn a_step_waits_for_the_device_once_and_under_a_mask_once_more_for_each_micro_batch() {
    let sandbox = Sandbox::with_model();
    let [pool, target] = ["pool", "target"].map(|name| Rows::open(&sandbox.path(name)).unwrap());
    let model = Model::load(&sandbox.path("warm"), &Device::Cpu)
        .unwrap()
        .with_micro_batch_tokens(usize::MAX);
    let (training, keep) =
        (TrainSettings::new(model.config(), 4), Keep { fraction: 0.6, scope: Scope::Batch });
    let mut blade = BladeSettings::new(&training);
    blade.sync_every = 1;
    let reference = ReferenceTrainer::new(
        ReferenceSettings::new(&training, 1, target.count()),
        &training,
        &target,
    );
    let masks: [Box<dyn TokenMask>; 3] = [
        Box::new(RandomMask::new(keep, 0)),
        Box::new(Rho1::with_reference(keep, model.clone())),
        Box::new(Blade::new(keep, blade, reference)),
    ];
    let trainer = |mask| {
        Box::new(Trainer::new(model.clone(), &pool, training.clone(), Some(mask)))
            as Box<dyn Learner>
    };
    let (mut settings, scorer) =
        (BlissSettings::new(model.config(), 4), ScoreModel::new(&model).unwrap());
    settings.solver_steps = 3;
    let bliss =
        Bliss::new(model.clone(), scorer.clone(), Some(model.clone()), &pool, &target, settings);
    let plain =
        Trainer::new(model.clone().with_micro_batch_tokens(100), &pool, training.clone(), None);
    let unmasked: [Box<dyn Learner>; 2] = [Box::new(plain), Box::new(bliss)];
    let masked = masks.map(|mask| (trainer(mask), 2));
    for (mut learner, waits) in masked.into_iter().chain(unmasked.map(|learner| (learner, 1))) {
        for _ in 0..2 {
            while let (false, reads) = simulate_device(|| learner.prepare().unwrap()) {
                assert_eq!(reads, waits);
            }
            assert_eq!(simulate_device(|| learner.step().unwrap()).1, waits);
        }
    }
    let batch = Batch::new(&target.scan().next().unwrap().unwrap()[..12]);
    for scorer in [&scorer as &dyn Scorer, &LossScorer::new(model.clone(), Some(model))] {
        assert_eq!(simulate_device(|| scorer.score(&batch).unwrap()).1, 1);
    }
}

#[test]
fn the_doctor_names_the_machine_and_passes_every_check_on_the_cpu() {
    let diagnosis = Sandbox::empty().run("doctor");
    let checks = diagnosis["checks"].as_array().unwrap();
    assert!(diagnosis["passed"] == true && checks.len() > 40, "{diagnosis}");
    assert!(diagnosis["machine"]["instructions"].as_str().unwrap().starts_with(instruction_set()));
    let learners =
        checks.iter().filter(|check| check["name"] == "fit bliss" || check["name"] == "train");
    for check in learners {
        assert!(check["error"].as_f64() > Some(0.0), "the same kernels ran: {check}");
        assert!(check["utilization"].as_f64() > Some(0.0));
    }
}

#[test]
fn int8_scores_are_close_to_those_in_f32_and_depend_on_no_batch_size_or_instruction_set() {
    let mut sandbox = Sandbox::with_model();
    let line = "score pool --model warm --precision int8";
    sandbox.run(&format!("{line} --out rough"));
    sandbox.run(&format!("{line} --batch-size 5 --threads 1 --out again"));
    sandbox.set("TOKENSIFT_SIMD", "portable");
    sandbox.run(&format!("{line} --out portable"));
    let gap = |other: &str| {
        sandbox.number(&format!(
            "select avg(abs(a.score - b.score)) from rough a join {other} b using (row_id)"
        ))
    };
    assert_eq!(gap("again"), 0.0);
    assert!((1e-5..5e-3).contains(&gap("losses")) && gap("portable") < gap("losses") / 10.0);
    sandbox.refuses("score pool --model warm --out rough", 1, &["precision was \"int8\""]);
}
