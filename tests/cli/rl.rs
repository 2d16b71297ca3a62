//! `rl` on the built-in problems.

use serde_json::Value;

use crate::sandbox::{Sandbox, repository};

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap()
}

/// Runs a quick recipe and its report, and returns a reader of its stages' figures.
fn quick(sandbox: &Sandbox, name: &str, chart: &str) -> impl Fn(&str, &str) -> f64 + use<> {
    let recipe = repository().join(format!("pipeline/recipes/{name}-quick.toml"));
    let stages = sandbox.run(&format!("run `{}` --out run", recipe.display()))["stages"].take();
    sandbox.run("report run");
    assert!(std::fs::read_to_string(sandbox.path("run/report.html")).unwrap().contains(chart));
    println!("{stages}");
    move |stage, figure| number(&stages[stage][figure])
}

#[test]
fn fsddpg_converges_where_ddpg_cycles_and_swings_the_pendulum_up() {
    let sandbox = Sandbox::empty();
    let figure = quick(&sandbox, "fsddpg", "Return, fsddpg on pendulum");
    assert!(figure("toy-fsddpg", "distance") < 0.005);
    assert!(sandbox.number("select max(abs(actor)) from run_toy_fsddpg where step > 1000") < 0.05);
    assert!(sandbox.number("select min(indirect_ratio) from run_pendulum") > 0.0);
    let late = |aggregate| {
        sandbox.number(&format!("select {aggregate}(actor) from run_toy_ddpg where step > 1000"))
    };
    assert!(late("max") > 0.05 && late("min") < -0.05);
    assert!(figure("pendulum", "return") > -400.0);
    assert_eq!(figure("again", "episodes"), 30.0);
}

#[test]
fn sobirl_finds_a_stationary_point_shapes_a_reward_and_learns_from_preferences() {
    let sandbox = Sandbox::empty();
    let figure = quick(&sandbox, "sobirl", "Length of the hypergradient, sobirl on synthetic");
    let first = |column: &str, stage: &str| {
        sandbox.number(&format!("select {column} from run_{stage} where step = 0"))
    };
    assert!(
        figure("synthetic", "hypergradient_norm")
            < first("hypergradient_norm", "synthetic") / 100.0
    );
    for stage in ["exact", "stochastic"] {
        assert!(figure(stage, "return") > 2.0 * first("return", stage));
    }
    assert!(figure("preferences", "return") > 30.0);
}

#[test]
fn bchg_steers_followers_that_the_naive_gradient_loses() {
    let figure = quick(&Sandbox::empty(), "bchg", "Return, bchg on toy-game");
    assert!(figure("game", "return") > figure("game-naive", "return") + 5.0);
    assert!(figure("rooms", "return") > figure("rooms-naive", "return") + 0.2);
}

#[test]
fn bomrl_adapts_better_than_a_random_start_on_tables_and_with_a_network() {
    let figure = quick(&Sandbox::empty(), "bomrl", "Return, bomrl on point");
    assert!(figure("lakes", "test_return") > figure("lakes-random", "test_return") + 0.1);
    assert!(figure("point", "return") > figure("point", "return_before") + 5.0);
    assert!(figure("point", "return") > figure("point-random", "return") + 2.0);
}

const AGENT: &str =
    "--steps 130 --warmup-steps 60 --eval-every 50 --hidden 8 --episodes 2 --horizon 40";

/// Each method of each family, on each kind of problem that it takes.
fn every_kind() -> Vec<String> {
    let each = |line: &str, methods: &str| {
        Vec::from_iter(methods.split(' ').map(|method| format!("rl {line} --method {method}")))
    };
    [
        each("fsddpg toy-1 --steps 30", "fsddpg sddpg ddpg"),
        each(&format!("fsddpg pendulum {AGENT}"), "fsddpg fstd3 sddpg std3 ddpg td3 ddpg-ttsu"),
        each(&format!("fsddpg point {AGENT} --solver cg"), "fsddpg"),
        each(&format!("fsddpg point {AGENT} --block-size 5"), "fstd3"),
        each("sobirl synthetic --steps 30", "model exact"),
        each("sobirl four-rooms --steps 3", "model exact stochastic"),
        each(&format!("sobirl frozen-lake {AGENT} --pairs 9 --reward-steps 2"), "practical drlhf"),
        each(&format!("sobirl pendulum {AGENT}"), "sac"),
        each("bchg four-rooms --steps 3", "bchg hpgd naive"),
        each("bchg toy-game --steps 3 --exact", "bchg"),
        each("bchg thermal --steps 3 --batch-size 300", "hpgd"),
        each("bchg thermal --steps 3 --batch-size 300 --independent --score-clip 1", "bchg"),
        each("bchg lqr-game --steps 3", "bchg"),
        each("bomrl lakes-low --steps 3 --slippery --rollouts 2", "bomrl maml"),
        each("bomrl point --steps 1 --rollouts 2 --episodes 2 --adaptations 2", "bomrl"),
        each("bomrl point --steps 3 --goal velocity --rollouts 2 --episodes 2", "bomrl maml"),
    ]
    .concat()
}

#[test]
fn every_saved_policy_gives_its_figures_again_and_none_depends_on_threads() {
    let sandbox = Sandbox::empty();
    let large = "rl sobirl pendulum --method sac --steps 104 --warmup-steps 100 --hidden 256,256 --episodes 1".to_owned();
    for line in every_kind().into_iter().chain([large]) {
        let learned = sandbox.run(&format!("{line} --seed 5 --threads 1 --out one --overwrite"));
        sandbox.run(&format!("{line} --seed 5 --threads 3 --out three --overwrite"));
        sandbox.assert_same_bytes("one", "three");
        let again = sandbox.run("rl eval one");
        for (name, value) in
            learned.as_object().unwrap().iter().filter(|(_, value)| value.is_number())
        {
            assert_eq!(again[name], *value, "{line}: {name}");
        }
    }
    assert_ne!(
        sandbox.run("rl eval one --seed 6 --out kept")["return"],
        sandbox.run("rl eval one")["return"]
    );
}

#[cfg(unix)]
#[test]
fn every_kind_of_state_goes_on_from_a_checkpoint_to_the_same_bytes() {
    let sandbox = Sandbox::empty();
    for line in [
        "rl fsddpg pendulum --method std3 --steps 3000 --warmup-steps 10 --hidden 16 --episodes 1",
        "rl sobirl frozen-lake --method stochastic --steps 200",
        "rl sobirl frozen-lake --method model --steps 3000",
        "rl bchg four-rooms --steps 1000",
        "rl bchg lqr-game --steps 20",
        "rl bomrl lakes-high --steps 500",
        "rl bomrl point --steps 20 --rollouts 4",
    ] {
        ["whole", "broken"].iter().for_each(|out| sandbox.remove(out));
        sandbox.run(&format!("{line} --out whole"));
        sandbox.interrupt(line, "broken");
        sandbox.assert_same_bytes("whole", "broken");
    }
}

#[test]
fn what_does_not_go_together_is_refused() {
    let mut sandbox = Sandbox::empty();
    sandbox.set("TOKENSIFT_PYTHON", "no-such-python");
    sandbox.run("rl fsddpg pendulum --steps 0 --episodes 1 --out untrained");
    for (line, code, cause) in [
        ("fsddpg thermal", 2, "must be one of toy-1, toy-2, pendulum"),
        ("bchg four-room", 1, "four-room: is neither an environment nor a file"),
        ("fsddpg toy-1 --method td3", 2, "on toy-1, --method must be one of fsddpg, sddpg, ddpg"),
        (
            "fsddpg pendulum --method td3 --damping 2",
            2,
            "--damping is not for --method td3 on pendulum",
        ),
        ("fsddpg pendulum --cg-steps 2", 2, "needs --solver cg"),
        ("sobirl frozen-lake --preferences x.parquet", 2, "needs --method practical or drlhf"),
        ("sobirl pendulum --warmup-steps 3", 2, "at least --segment"),
        ("bchg thermal --exact", 2, "--exact is not for"),
        ("bchg thermal --discount 1", 2, "from 0 to below 1"),
        ("bomrl lakes-low --test x.csv", 2, "--test is for tasks from files"),
        ("bomrl point --max-velocity 1", 2, "--max-velocity needs --goal velocity"),
        ("fsddpg toy-2 --lr 50", 1, "became NaN or infinite"),
        ("fsddpg point --steps 1100 --critic-lr 1e30", 1, "became NaN or infinite"),
        ("fsddpg gym:Hopper-v5", 1, "gym:Hopper-v5: no-such-python cannot be started"),
        (
            "eval untrained --env point",
            1,
            "actor.0.weight has the shape [3, 64], but point needs [1, 64]",
        ),
    ] {
        sandbox.refuses(&format!("rl {line} --out out"), code, &[cause]);
    }
}

#[test]
fn a_released_policy_is_evaluated_in_another_environment_but_is_not_up_to_date() {
    let sandbox = Sandbox::empty();
    let fixture = repository().join("tests/fixtures/format-1/learned");
    for (name, bytes) in sandbox.files(fixture.to_str().unwrap()) {
        sandbox.write(&name, bytes);
    }
    for (family, settings) in [
        ("bomrl", "--steps 1 --rollouts 2 --episodes 2"),
        ("sobirl", "--steps 40 --warmup-steps 30 --episodes 1 --pairs 2 --reward-steps 1"),
    ] {
        let here = sandbox.run(&format!("rl eval {family}"));
        assert_eq!(sandbox.run(&format!("rl eval {family} --env point"))["return"], here["return"]);
        let line = format!("rl {family} point --hidden 2 {settings} --out {family}");
        sandbox.refuses(&line, 1, &["--overwrite"]);
    }
}

#[test]
fn every_shipped_recipe_has_settings_that_go_together() {
    let (sandbox, mut seen) = (Sandbox::empty(), 0);
    for recipe in repository().join("pipeline/recipes").read_dir().unwrap() {
        let recipe = recipe.unwrap().path();
        if std::fs::read_to_string(&recipe).unwrap().contains("command = \"rl ") {
            sandbox.run(&format!("run `{}` --dry-run", recipe.display()));
            seen += 1;
        }
    }
    assert!(seen >= 14);
}
