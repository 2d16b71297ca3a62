use nalgebra::{DMatrix, DVector};
use serde_json::json;

use super::plant::{Control, Goal};
use super::*;
use crate::Family;
use crate::numbers::{assert_unbiased, differences, error, matrix, normals};
use crate::tabular::{Mdp, Oracle};

fn settings(method: &str, env: &str, changes: Value) -> Settings {
    Experiment::with(Family::Bchg, method, env, changes).read().unwrap()
}

fn by_differences(game: &impl Game, theta: &[f64], settings: &Settings) -> Vec<f64> {
    differences(|theta| game.metrics(theta, None, settings)["return"].as_f64().unwrap(), theta)
}

#[test]
fn the_exact_hypergradient_is_the_central_difference_and_the_naive_one_is_not() {
    for env in ["four-rooms", "toy-game"] {
        let (game, rng) = (
            Discrete::new(Problem::open(env, &Files::default()).unwrap()).unwrap(),
            &mut generator(0, "test", &[]),
        );
        let (theta, mut memory) = game.start(rng);
        let of = |method| settings(method, env, json!({"exact": true, "discount": 0.95}));
        let exact = by_differences(&game, &theta, &of("bchg"));
        let errors = ["bchg", "naive"].map(|method| {
            error(&game.hypergradient(&theta, &mut memory, &of(method), rng), &exact)
        });
        println!("{env}: {errors:?}");
        assert!(errors[0] < 1e-5 && errors[1] > 0.1, "{env}: {errors:?}");
    }
}

#[test]
fn sampled_hypergradients_of_tabular_problems_are_within_their_error() {
    for (moves, method) in [(0, "bchg"), (2, "bchg"), (2, "hpgd")] {
        let (rng, toy) =
            (&mut generator(1, "test", &[]), Problem::open("toy-game", &Files::default()).unwrap());
        let (mdp, leader_reward) = (Mdp::random(3, 4, rng), Some(normals(12, 1.0, rng)));
        let game = Discrete::new(Problem {
            mdp,
            leader_reward,
            leader_actions: vec![String::new(); moves],
            ..toy
        })
        .unwrap();
        let changes = json!({"discount": 0.7, "follower_discount": 0.8, "temperature": 1.0, "horizon": 100, "batch_size": 1500, "critic_lr": 0.0});
        let (settings, (theta, mut memory)) =
            (settings(method, "four-rooms", changes), game.start(rng));
        let response = game.respond(&theta, None, &settings);
        memory.critic =
            Oracle::exact(&response.mdp, &response.policy, 0.7).q(&response.leader_reward);
        let samples: Vec<_> =
            (0..2500).map(|_| game.hypergradient(&theta, &mut memory, &settings, rng)).collect();
        assert_unbiased(&samples, &by_differences(&game, &theta, &settings));
    }
}

#[test]
fn the_toy_games_follower_can_wait_at_a_only_while_the_leader_plays_0() {
    let Problem { mdp, states, actions, .. } =
        Problem::open("toy-game", &Files::default()).unwrap();
    assert_eq!([states, actions].concat(), ["A", "B", "S", "a", "b", "s"]);
    let from_a = mdp.outcomes[..6].iter().map(|outcomes| outcomes[0].next.unwrap());
    assert_eq!(Vec::from_iter(from_a), [0, 1, 2, 2, 2, 2]);
}

#[test]
fn sampled_scores_are_unbiased_until_they_are_clipped() {
    let control =
        Control::Dynamics(vec![matrix(&[0.9, 0.0, 0.0, 0.0], 2), matrix(&[0.0, 0.0, 0.8, 0.0], 2)]);
    let goal = Goal::Costs { state: DMatrix::identity(2, 2) * 0.1, action: 2.0, levels: 0.0 };
    let plant = Plant { b: matrix(&[0.3, 1.0], 1), noise: 0.5, control, goal, ..Plant::game() };
    let clipped = |clip: f64| {
        let changes = json!({"discount": 0.6, "follower_discount": 0.7, "temperature": 1.0, "horizon": 20, "batch_size": 4000, "score_clip": clip});
        settings("bchg", "thermal", changes)
    };
    let rng = &mut generator(2, "test", &[]);
    let theta = [0.7, 0.3];
    let exact = by_differences(&plant, &theta, &clipped(1e9));
    let mut critic = plant.start(rng).1;
    let mut estimate = |clip| plant.hypergradient(&theta, &mut critic, &clipped(clip), rng);
    assert_unbiased(&Vec::from_iter((0..400).map(|_| estimate(1e9))), &exact);
    let mut mean = vec![0.0; 2];
    (0..50).for_each(|_| add_scaled(&mut mean, 0.02, &estimate(0.01)));
    assert!(error(&mean, &exact) > 0.2, "{mean:?} {exact:?}");
}

#[test]
fn sarsa_finds_the_leaders_action_values() {
    let (game, rng) = (
        Discrete::new(Problem::open("toy-game", &Files::default()).unwrap()).unwrap(),
        &mut generator(0, "test", &[]),
    );
    let changes = json!({"discount": 0.7, "temperature": 2.0, "horizon": 5, "batch_size": 200_000, "critic_lr": 0.003});
    let (settings, (theta, mut memory)) = (settings("naive", "toy-game", changes), game.start(rng));
    game.hypergradient(&theta, &mut memory, &settings, rng);
    let response = game.respond(&theta, None, &settings);
    assert!(
        error(
            &memory.critic,
            &Oracle::exact(&response.mdp, &response.policy, 0.7).q(&response.leader_reward)
        ) < 0.03
    );
}

#[test]
fn sampled_hypergradients_of_linear_systems_are_within_their_error() {
    let parts = vec![matrix(&[0.9, 0.0, 0.0, 0.0], 2), matrix(&[0.0, 0.0, 0.8, 0.0], 2)];
    for control in [Control::Dynamics(parts), Control::Gain(DVector::from_vec(vec![1.0, 1.0]))] {
        let goal = Goal::Costs { state: DMatrix::identity(2, 2) * 0.1, action: 2.0, levels: 0.0 };
        let plant = Plant { b: matrix(&[0.3, 1.0], 1), noise: 0.5, control, goal, ..Plant::game() };
        let changes = json!({"discount": 0.6, "follower_discount": 0.7, "temperature": 1.0, "horizon": 20, "batch_size": 4000});
        let (rng, theta) = (&mut generator(2, "test", &[]), [0.7, 0.3]);
        let (mut critic, exact) = (
            plant.start(rng).1,
            by_differences(&plant, &theta, &settings("bchg", "thermal", changes.clone())),
        );
        let mut estimate = |method| {
            plant.hypergradient(
                &theta,
                &mut critic,
                &settings(method, "thermal", changes.clone()),
                rng,
            )
        };
        let naive = error(&estimate("naive"), &exact);
        assert!(naive > 0.15, "the follower's response must matter: {naive}");
        for method in ["bchg", "hpgd"] {
            assert_unbiased(&Vec::from_iter((0..60).map(|_| estimate(method))), &exact);
        }
    }
}

#[test]
fn the_exact_return_of_the_game_is_the_mean_of_its_rollouts() {
    let (plant, settings, theta) =
        (Plant::game(), settings("bchg", "lqr-game", json!({})), [-9.0, -4.0]);
    let (own, rng, mut sum) =
        (plant.respond(&theta, &settings), &mut generator(0, "test", &[]), 0.0);
    for _ in 0..2000 {
        let mut s = [1.0, 0.0];
        for time in 0..30 {
            let noise = normals::<f64>(2, 1.0, rng);
            let a = theta[0] * s[0] + theta[1] * s[1] + 1e-3 * noise[0];
            let b = own.l[0] * noise[1] - (own.k[0] * s[0] + own.k[1] * s[1] + own.k[2] * a);
            sum += 0.99f64.powi(time)
                * (-0.5 * ((5.0 * (s[0] + 0.8)).powi(2) + (100.0 * s[1]).powi(2))).exp()
                / 2000.0;
            s = [s[1] + 0.1 * a, 0.1 * b];
        }
    }
    assert!((sum / plant.value(&theta, &settings) - 1.0).abs() < 0.06, "{sum}");
}
