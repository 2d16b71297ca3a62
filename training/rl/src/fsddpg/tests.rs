use nalgebra::{DMatrix, DVector};
use serde_json::json;
use tokensift_datasets::generator;

use super::*;
use crate::Family;
use crate::numbers::{converted, differences, error, normals};

const SAMPLES: usize = 7;
const WIDTH: usize = 4;

/// A network with one hidden layer and one output, in f64.
fn network(weights: &[f64], input: &[f64]) -> f64 {
    let (first, last) = weights.split_at((input.len() + 1) * WIDTH);
    let unit = |unit: usize| {
        input
            .iter()
            .chain(&[1.0])
            .enumerate()
            .map(|(at, x)| x * first[at * WIDTH + unit])
            .sum::<f64>()
    };
    (0..WIDTH).map(|at| unit(at).max(0.0) * last[at]).sum::<f64>() + last[WIDTH]
}

/// The term from whole matrices of second differences of the critic's loss. Without errors, that
/// Hessian is the Gauss-Newton matrix.
fn dense(theta: &[f64], w: &[f64], states: &[f64], errors: &[f64], block: usize) -> Vec<f64> {
    let values = |point: &[f64]| {
        let (theta, w) = point.split_at(theta.len());
        let value = |state: &[f64]| network(w, &[state, &[network(theta, state).tanh()]].concat());
        DVector::from_iterator(SAMPLES, states.chunks(3).map(value))
    };
    let (point, split) = ([theta, w].concat(), theta.len());
    let hessian = |errors: &[f64]| {
        let targets = values(&point) - DVector::from_row_slice(errors);
        DMatrix::from_fn(point.len(), point.len(), |i, j| {
            let loss = |a: f64, b: f64| {
                let mut moved = point.clone();
                moved[i] += a * 1e-4;
                moved[j] += b * 1e-4;
                (values(&moved) - &targets).norm_squared() / SAMPLES as f64
            };
            (loss(1.0, 1.0) - loss(1.0, -1.0) - loss(-1.0, 1.0) + loss(-1.0, -1.0)) / 4e-8
        })
    };
    let damping = 0.3 * hessian(&[0.0; SAMPLES]).view((split, split), (w.len(), w.len())).trace();
    let whole = hessian(errors);
    let kept = |i: usize, j: usize| {
        f64::from(i / block == j / block) * whole[(split + i, split + j)]
            + f64::from(i == j) * damping
    };
    let grads = differences(|point| values(point).mean(), &point);
    let response = DMatrix::from_fn(w.len(), w.len(), kept)
        .lu()
        .solve(&DVector::from_row_slice(&grads[split..]));
    (whole.view((0, split), (split, w.len())) * response.unwrap()).data.into()
}

#[test]
fn the_indirect_term_is_that_of_dense_matrices() {
    let spaces = Env::open_continuous("pendulum", 1).unwrap().spaces;
    let rng = &mut generator(0, "test", &[]);
    let (states, errors) =
        (normals::<f32>(3 * SAMPLES, 1.0, rng), normals::<f32>(SAMPLES, 0.1, rng));
    let gradient = |method: &str, mut changes: Value| {
        changes["hidden"] = json!([WIDTH]);
        let settings =
            Experiment::with(Family::Fsddpg, method, "pendulum", changes).read().unwrap();
        let agent = Agent::new(&spaces, &settings);
        (
            converted::<f32, f64>(&agent.actor_gradient(
                &states,
                &errors,
                Indirect::of(method),
                &settings,
            )),
            agent,
        )
    };
    let (direct, agent) = gradient("ddpg", json!({}));
    let (theta, w) = (
        converted(&agent.actor.network.weights),
        converted(&agent.critics.online[0].network.weights),
    );
    for (method, changes, block) in [
        ("fsddpg", json!({"damping": 0.3}), 1),
        ("fstd3", json!({"damping": 0.3, "block_size": 6}), 6),
        ("fsddpg", json!({"damping": 0.3, "solver": "cg", "cg_steps": 50}), 99),
        ("sddpg", json!({"damping": 0.3, "cg_steps": 50}), 99),
    ] {
        let found: Vec<_> = direct
            .iter()
            .zip(gradient(method, changes).0)
            .map(|(direct, all)| direct - all)
            .collect();
        let errors = if method == "sddpg" { converted(&errors) } else { vec![0.0; SAMPLES] };
        let error = error(&found, &dense(&theta, &w, &converted(&states), &errors, block));
        println!("{method} with blocks of {block}: {error:.1e}");
        assert!(error < 1e-4, "{method}, {block}: {error}");
    }
}

/// The record of the first iteration.
fn first_record(method: &str, env: &str, changes: Value) -> Value {
    let mut run = start(&Experiment::with(Family::Fsddpg, method, env, changes)).unwrap();
    while !run.prepare(1).unwrap() {}
    run.iterate(1).unwrap()
}

/// At θ = w = 2 in the second toy, ∂J/∂θ is 2, the error is 8, and its slope is 6.
#[test]
fn a_toy_step_has_the_closed_form_of_the_damped_solve() {
    for (method, changes, indirect) in [
        ("ddpg", json!({}), 0.0),
        ("fsddpg", json!({}), 6.0 / 2.0),
        ("fsddpg", json!({"damping": 3.0, "block_size": 2}), 6.0 / 4.0),
        ("fsddpg", json!({"damping": 0.2, "solver": "cg"}), 6.0 / 1.2),
        ("sddpg", json!({}), (6.0 + 8.0 / 2.0) / 2.0),
    ] {
        let actor = first_record(method, "toy-2", changes)["actor"].as_f64().unwrap();
        assert!((actor - (2.0 + 0.01 * (2.0 - indirect))).abs() < 1e-12, "{method}: {actor}");
    }
}

#[test]
fn the_logged_indirect_term_is_the_direct_one_without_damping_and_vanishes_with_much() {
    let logged = |damping: f64| {
        let changes = json!({"steps": 30, "warmup_steps": 20, "episodes": 1, "batch_size": 3, "solver": "cg", "damping": damping});
        let record = first_record("fsddpg", "pendulum", changes);
        ["indirect_ratio", "indirect_cosine"].map(|name| record[name].as_f64().unwrap())
    };
    assert!(error(&logged(1e-6), &[1.0, 1.0]) < 0.01, "{:?}", logged(1e-6));
    assert!(logged(1000.0)[0] < 0.002);
}

#[test]
fn two_time_scales_are_ddpg_with_more_steps_of_the_critic() {
    let loss = |method: &str, mut changes: Value| {
        changes["steps"] = 1030.into();
        changes["eval_every"] = 1030.into();
        changes["episodes"] = 1.into();
        first_record(method, "pendulum", changes)["critic_loss"].as_f64().unwrap()
    };
    let plain = loss("ddpg", json!({}));
    assert_eq!(loss("ddpg-ttsu", json!({"critic_steps": 1})), plain);
    assert!(loss("ddpg-ttsu", json!({})) < plain / 3.0);
}
