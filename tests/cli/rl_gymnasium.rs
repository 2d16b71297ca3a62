//! `rl` in Gymnasium's environments.

use crate::sandbox::{Sandbox, repository};

fn sandbox() -> Sandbox {
    let mut sandbox = Sandbox::empty();
    sandbox.set("TOKENSIFT_PYTHON", std::env::var("PYTHON").unwrap_or("python3".into()));
    sandbox.set("PYTHONPATH", repository().join("tests/python").display());
    sandbox.set("PYTHONDONTWRITEBYTECODE", 1);
    sandbox
}

#[test]
#[ignore = "needs Python with tests/python/requirements.txt"]
fn our_frozen_lake_has_the_table_of_gymnasiums() {
    let sandbox = sandbox();
    sandbox.python("make_lake.py", "lake");
    let bonuses = |env: &str| {
        sandbox.run(&format!("rl sobirl {env} --steps 5 --out shaped --overwrite"));
        sandbox.column("select bonus from 'shaped/policy.parquet'")
    };
    let ours = bonuses("frozen-lake");
    for theirs in ["lake.parquet", "lake.csv"].map(bonuses) {
        assert_eq!(theirs.len(), 64);
        assert!(
            ours.iter()
                .zip(theirs)
                .all(|(a, b)| (a.as_f64().unwrap() - b.as_f64().unwrap()).abs() < 1e-12)
        );
    }
}

#[test]
#[ignore = "needs Python with tests/python/requirements.txt"]
fn only_a_termination_leaves_the_critic_unsure_of_what_follows() {
    let sandbox = sandbox();
    // All steps look alike. If the third is only cut off, one value fits them all.
    let loss = |env: &str| {
        let line = "--steps 1500 --warmup-steps 50 --discount 0.8 --target-rate 0.1 --critic-lr 0.01 --hidden 8";
        assert_eq!(
            sandbox
                .run(&format!("rl fsddpg gym:faulty_envs:{env} {line} --out learned --overwrite"))
                ["return"],
            3.0
        );
        sandbox.number("select critic_loss from learned")
    };
    assert!(loss("Truncates") < 0.01 && loss("Terminates") > 0.3);
}

#[test]
#[ignore = "needs Python with tests/python/requirements.txt"]
fn a_failing_environment_is_a_clear_error() {
    let mut sandbox = sandbox();
    for (line, cause) in [
        ("fsddpg gym:faulty_envs:Dies", "its Python process ended (exit status: 7)"),
        ("fsddpg gym:faulty_envs:Raises", "RuntimeError: the wheel came off"),
        ("fsddpg gym:faulty_envs:Nan", "NaN or infinite, at step 3 of an episode"),
        ("fsddpg gym:Nowhere-v0", "Nowhere"),
        ("fsddpg gym:CartPole-v1", "has discrete actions"),
        ("bomrl gym:Pendulum-v1", "needs x_velocity and reward_forward"),
    ] {
        sandbox.refuses(&format!("rl {line} --out out"), 1, &[cause]);
    }
    sandbox.write("bare/gymnasium.py", "import a_package_that_is_missing");
    sandbox.set("PYTHONPATH", "bare");
    sandbox.refuses(
        "rl fsddpg gym:Hopper-v5 --out out",
        1,
        &["ModuleNotFoundError", "help: pip install 'gymnasium[mujoco]'"],
    );
}

#[cfg(unix)]
#[test]
#[ignore = "needs Python with tests/python/requirements.txt"]
fn mujoco_and_atari_go_on_within_an_episode_to_the_same_bytes() {
    let sandbox = sandbox();
    for line in [
        "rl fsddpg gym:HalfCheetah-v5 --method fstd3 --steps 2000 --warmup-steps 100 --episodes 1",
        "rl sobirl gym:ALE/SpaceInvaders-v5 --steps 200 --warmup-steps 120 --batch-size 8 --pairs 4 --segment 5 --reward-steps 1 --episodes 1 --horizon 150",
    ] {
        ["whole", "broken"].iter().for_each(|out| sandbox.remove(out));
        let whole = sandbox.run(&format!("{line} --out whole"));
        sandbox.interrupt(line, "broken");
        sandbox.assert_same_bytes("whole", "broken");
        assert_eq!(sandbox.run("rl eval broken")["return"], whole["return"]);
    }
    sandbox.run("rl bomrl gym:HalfCheetah-v5 --steps 1 --rollouts 1 --episodes 1 --out meta");
    assert!(sandbox.number("select kl from meta") > 0.001);
    let ant =
        "rl bomrl gym:Ant-v5 --goal velocity --steps 1 --rollouts 2 --episodes 1 --horizon 50";
    sandbox.run(&format!("{ant} --hypergradient full --out ant"));
    assert!(sandbox.number("select hypergradient_norm from ant") > 0.0);
}
