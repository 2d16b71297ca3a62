//! `rl` on a user's MDPs and preferences.

use serde_json::{Value, json};

use crate::sandbox::Sandbox;

/// From home, the long way round passes the shop, which the leader wants visited.
const TOWN: &str = "state,action,next_state,probability,reward,leader_reward
home,short,road,1,0,0
home,long,shop,0.9,0,0
home,long,home,0.1,0,0
shop,short,work,1,0,1
shop,long,work,1,0,1
road,short,work,1,0.05,0
road,long,work,1,0.05,0
work,short,,1,1,0
work,long,,1,1,0
";

#[test]
fn the_return_on_a_users_mdp_has_its_closed_form() {
    let sandbox = Sandbox::empty();
    sandbox.write("coin.csv", "state,action,next_state,probability,reward\ns,stay,s,0.5,2\ns,stay,,0.5,0\ns,wait,s,0.5,0\ns,wait,,0.5,0\n");
    // Both actions lead to the same, so the policy is the softmax of their rewards, 1 and 0.
    let found =
        sandbox.run("rl sobirl coin.csv --steps 0 --temperature 0.5 --discount 0.8 --out coin");
    let stay = 1.0 / (1.0 + (-2f64).exp());
    assert!((found["return"].as_f64().unwrap() - stay / 0.6).abs() < 1e-12, "{found}");
    let chance =
        sandbox.run("sql `select probability from 'coin/policy.parquet' where action = 'stay'`");
    assert!((chance["rows"][0]["probability"].as_f64().unwrap() - stay).abs() < 1e-12);
}

#[test]
fn a_leader_and_a_shaped_reward_both_send_the_follower_past_the_shop() {
    let sandbox = Sandbox::empty();
    sandbox.write("town.csv", TOWN);
    for line in ["bchg town.csv --cost 0.5 --steps 200", "sobirl town.csv --lr 0.1 --steps 200"] {
        let learned = sandbox.run(&format!("rl {line} --out policy --overwrite"));
        assert!(sandbox.number("select probability from 'policy/policy.parquet' where state = 'home' and action = 'long'") > 0.8);
        assert_eq!(sandbox.run("rl eval policy")["return"], learned["return"]);
    }
    std::fs::rename(sandbox.path("town.csv"), sandbox.path("moved.csv")).unwrap();
    sandbox.refuses("rl eval policy", 1, &["town.csv is no longer at"]);
    sandbox.run("rl eval policy --env moved.csv");
}

#[test]
fn tasks_from_files_must_share_their_states_and_actions() {
    let sandbox = Sandbox::empty();
    let bandit = |left: u8| {
        format!(
            "state,action,next_state,probability,reward\ns,left,,1,{left}\ns,right,,1,{}\n",
            1 - left
        )
    };
    for (name, text) in [
        ("tasks/a.csv", bandit(0)),
        ("tasks/b.csv", bandit(1)),
        ("test.csv", bandit(1)),
        ("town.csv", TOWN.into()),
    ] {
        sandbox.write(name, text);
    }
    // The best start is even, from which this adaptation gives the softmax of 2 and 0.
    let found = sandbox.run("rl bomrl tasks --test test.csv --lambda 0.5 --steps 300 --batch-size 50 --lr 0.02 --out meta");
    assert!(
        (found["return"].as_f64().unwrap() - 1.0 / (1.0 + (-2f64).exp())).abs() < 0.005,
        "{found}"
    );
    assert_eq!(sandbox.run("rl eval meta")["test_return"], found["test_return"]);
    sandbox.refuses(
        "rl bomrl tasks town.csv --out out",
        1,
        &["town.csv: has other states or actions than"],
    );
    sandbox.refuses("rl bchg tasks --out out", 1, &["takes one MDP, not 2 files"]);
}

#[test]
fn a_broken_mdp_is_refused_with_the_place_and_the_cause() {
    let sandbox = Sandbox::empty();
    for (old, new, cause) in [
        (
            "shop,0.9",
            "shop,0.8",
            "town.csv: the probabilities of state \"home\", action \"long\" sum to 0.9, not to 1",
        ),
        ("road,long,work,1,0.05,0\n", "", "state \"road\", action \"long\" sum to 0,"),
        ("short,road", "short,raod", "state \"home\" leads to \"raod\", which has no rows"),
        ("0.9", "most", "town.csv, line 3: probability is \"most\", which is not a number"),
        ("0.1", "-0.1", "line 4: state \"home\" has a probability or start below 0"),
        ("1,0.05,0", "1,,0", "line 7: reward is empty"),
        ("1,0.05,0", "1,nan,0", "line 7: reward is \"nan\""),
        ("probability", "chance", "probability"),
        ("leader_reward", "note", "town.csv: has no leader_reward"),
    ] {
        sandbox.write("town.csv", TOWN.replacen(old, new, 1));
        sandbox.refuses("rl bchg town.csv --out out", 1, &[cause]);
    }
}

const LEARN: &str = "rl sobirl point --steps 2000 --warmup-steps 300 --hidden 16 --lr 0.01 --critic-lr 0.01 --reward-lr 0.01 --discount 0.9";

fn pair(first: f64, second: f64) -> Value {
    let steps = |value: f64| json!([[value], [value]]);
    json!({
        "first_observations": steps(first), "first_actions": steps(first),
        "second_observations": steps(second), "second_actions": steps(second),
        "preference": first < second,
    })
}

#[test]
fn preferences_from_a_file_take_the_place_of_the_true_reward() {
    let sandbox = Sandbox::empty();
    let forward = |line: &str| sandbox.run(&format!("{LEARN} {line}"))["return"].as_f64().unwrap();
    assert!(forward("--pairs 60 --segment 5 --save-preferences --out judged") > 20.0);
    assert_eq!(sandbox.number("select count(*) from 'judged/preferences.parquet'"), 60.0);
    assert!(forward("--preferences judged/preferences.parquet --out saved") > 20.0);
    // These prefer going backward, which the true reward punishes.
    let level = |index: u32| f64::from(index % 11) / 5.0 - 1.0;
    sandbox.write(
        "back.jsonl",
        String::from_iter(
            (0..100).map(|index| format!("{}\n", pair(level(index), level(index / 9)))),
        ),
    );
    assert!(forward("--preferences back.jsonl --out back") < -20.0);

    for (column, value, cause) in [
        ("preference", json!(2), "preference is 2, but must be from 0 to 1"),
        (
            "first_actions",
            json!([[0.5], [1.5]]),
            "first_actions has 1.5, which the environment does not allow",
        ),
        ("first_actions", json!([0.5]), "the first segment has 2 observations, but 1 actions"),
        (
            "second_observations",
            json!([[0], [0, 1]]),
            "step 2 of second_observations has 2 numbers, but the environment has 1",
        ),
        (
            "second_observations",
            json!([[0], [null]]),
            "step 2 of second_observations holds something else than numbers",
        ),
        ("second_actions", json!([]), "second_actions must be a list of steps"),
    ] {
        let mut broken = pair(0.0, 0.5);
        broken[column] = value;
        sandbox.write("broken.jsonl", format!("{}\n{broken}\n", pair(0.0, 0.5)));
        sandbox.refuses(
            &format!("{LEARN} --preferences broken.jsonl --out out"),
            1,
            &["broken.jsonl, line 2", cause],
        );
    }
}
