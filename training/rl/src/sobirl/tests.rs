use serde_json::json;
use tokensift_bilevel::flat::{add_scaled, dot};
use tokensift_datasets::generator;

use super::objective::Objective;
use super::pairs::{Pair, Segment};
use super::sac::Sac;
use super::*;
use crate::Family;
use crate::critics::QLayout;
use crate::env::{Actions, Env, Spaces};
use crate::network::{Input, Network};
use crate::numbers::{
    assert_unbiased, converted, differences, error, mean, normals, sigmoid, softmax,
};
use crate::off_policy::Experience;
use crate::tabular::Mdp;

fn settings(method: &str, env: &str, changes: Value) -> tabular::Settings {
    Experiment::with(Family::Sobirl, method, env, changes).read().unwrap()
}

fn shaping(method: &str, changes: Value) -> Descent<Shaping> {
    let (settings, rng) =
        (settings(method, "frozen-lake", changes), &mut generator(0, "test", &[]));
    let lake = Problem::open("frozen-lake", &Files::default()).unwrap();
    let problem =
        Problem { mdp: Mdp::random(4, 3, rng), leader_reward: Some(normals(12, 1.0, rng)), ..lake };
    let mut descent = Descent::new(Shaping::new(problem, &settings), settings);
    descent.state.x = normals(12, 0.3, rng);
    descent
}

fn by_differences(descent: &Descent<impl Objective>) -> Vec<f64> {
    let loss = |x: &[f64]| {
        descent.objective.metrics(x, &descent.best_response(x))["upper_loss"].as_f64().unwrap()
    };
    differences(loss, &descent.state.x)
}

fn check_exact_forms(mut descent: Descent<impl Objective>) {
    let (exact, x) = (by_differences(&descent), descent.state.x.clone());
    assert!(error(&descent.objective.direct(&x), &exact) > 0.05, "the lower level must matter");
    descent.state.q = descent.solve(&x, &descent.state.q);
    let tracked = (0..2000).map(|_| descent.tracked_gradient()).last().unwrap();
    let errors = [descent.exact_gradient(&x, &descent.best_response(&x)), tracked]
        .map(|found| error(&found, &exact));
    println!("{errors:?}");
    assert!(errors.iter().all(|&error| error < 1e-7), "{errors:?}");
}

#[test]
fn the_exact_and_the_tracked_hypergradient_are_the_central_difference() {
    check_exact_forms(Descent::new(Synthetic::new(3), settings("model", "synthetic", json!({}))));
    check_exact_forms(shaping("model", json!({"discount": 0.7, "temperature": 0.5})));
}

#[test]
fn the_sampled_hypergradient_is_within_its_error_of_the_central_difference() {
    let descent =
        shaping("stochastic", json!({"discount": 0.7, "temperature": 0.8, "horizon": 25}));
    let (x, policy) = (&descent.state.x, descent.best_response(&descent.state.x));
    let samples: Vec<_> =
        (0..1000).map(|step| descent.sampled_gradient(x, &policy, step)).collect();
    assert_unbiased(&samples, &by_differences(&descent));
}

/// An untrained agent, with what it met in 200 steps.
fn untrained(env: &str) -> (Env, Sac, Experience) {
    let settings =
        Experiment::with(Family::Sobirl, "sac", env, json!({"hidden": [8]})).read().unwrap();
    let mut env = Env::open(env, &Files::default(), 50).unwrap();
    let (agent, mut experience) =
        (Sac::new(&env.spaces, &settings), Experience::new(&env, &settings));
    for step in 0..200 {
        experience.step(&mut env, &agent, &settings, &mut generator(0, "test", &[step])).unwrap();
    }
    (env, agent, experience)
}

/// Expects `gradient` to give the slope of `function` along itself and along another direction.
#[track_caller]
fn assert_slope(function: impl Fn(&[f32]) -> f64, at: &[f32], gradient: &[f32]) {
    let length = dot(gradient, gradient).sqrt();
    for noise in [0.0, length / (at.len() as f64).sqrt()] {
        let mut direction = normals(at.len(), noise, &mut generator(1, "test", &[]));
        add_scaled(&mut direction, 1.0, gradient);
        let [ahead, behind] = [2e-3, -2e-3].map(|step| {
            let mut moved = at.to_vec();
            add_scaled(&mut moved, step / length, &direction);
            function(&moved)
        });
        let ratio = (ahead - behind) / 4e-3 * length / dot(gradient, &direction);
        assert!((ratio - 1.0).abs() < 0.02, "{ratio}");
    }
}

#[test]
fn the_slopes_of_sac_are_those_of_its_loss() {
    for env in ["pendulum", "frozen-lake"] {
        let (_, agent, experience) = untrained(env);
        let observed = experience.replay.sample(9, &mut generator(0, "test", &[])).observations;
        let loss =
            |output: &[f32]| agent.actor_loss(&observed, output, &mut generator(0, "noise", &[]));
        let output = agent.actor.network.output(&observed);
        assert_slope(|output| loss(output).0, &output, &loss(&output).1);
    }
}

#[test]
fn the_practical_hypergradient_is_that_of_equation_100() {
    for env in ["pendulum", "frozen-lake"] {
        let ((env, agent, experience), rng) = (untrained(env), &mut generator(0, "test", &[]));
        let mut pairs: Vec<_> =
            (0..3).map(|_| Pair::labelled(&experience.replay, &env.spaces, 4, 200, rng)).collect();
        pairs[0].preference = 1.0;
        let (network, layout) = (QLayout::network(&env.spaces, &[8], rng), agent.critics.layout);
        let segments = || pairs.iter().flat_map(|pair| &pair.segments);
        let observed: Vec<_> =
            segments().flat_map(|segment| segment.observations.get(0..4)).collect();
        let taken: Vec<_> = segments().flat_map(|segment| segment.actions.clone()).collect();
        let others = agent.sample(&observed, &mut rng.clone());
        let sums = |network: &Network, actions: &[f32]| {
            let rewards =
                layout.values(&network.output(&layout.inputs(&observed, actions)), actions);
            rewards.chunks(4).map(|segment| 4.0 * mean(segment)).collect::<Vec<_>>()
        };
        let losses = |network: &Network| {
            let loss = |(sums, pair): (&[f64], &Pair)| {
                let first = sums[0].exp() / (sums[0].exp() + sums[1].exp());
                -pair.preference * first.ln() - (1.0 - pair.preference) * (1.0 - first).ln()
            };
            sums(network, &taken).chunks(2).zip(&pairs).map(loss).collect::<Vec<_>>()
        };
        let fixed = losses(&network);
        let surrogate = |weights: &[f32]| {
            let mut moved = network.clone();
            moved.weights = weights.into();
            let gaps =
                sums(&moved, &taken).into_iter().zip(sums(&moved, &others)).map(|(a, b)| a - b);
            let indirect: f64 = gaps
                .enumerate()
                .map(|(index, gap)| gap * (fixed[index / 2] - mean(&fixed)) / 2.0)
                .sum();
            mean(&losses(&moved)) + 5.0 * indirect
        };
        let (_, gradient) =
            reward::hypergradient(&network, &Vec::from_iter(&pairs), &agent, 5.0, rng);
        assert_slope(surrogate, &network.weights, &gradient);
    }
}

/// In a bandit, the policy is the softmax of the rewards over τ, and equation 100 truncates nothing.
#[test]
fn on_pairs_of_the_current_policy_the_practical_hypergradient_is_unbiased_at_any_temperature() {
    let spaces = Spaces { observations: Input::Vector(1), actions: Actions::Discrete(3) };
    let common = Experiment::with(Family::Sobirl, "sac", "point", json!({"hidden": []}));
    let rewards = [0.4, -0.3, 0.1];
    let preference =
        |first: usize, second: usize| f64::from(first > second) + f64::from(first == second) / 2.0;
    let rng = &mut generator(0, "test", &[]);
    // The observation is 0, so the outputs are the biases: the last three weights.
    let mut network = QLayout::network(&spaces, &[], rng);
    network.weights[3..].copy_from_slice(&converted(&rewards));
    for temperature in [0.4f64, 2.0] {
        let expected_loss = |rewards: &[f64]| {
            let policy = softmax(rewards, 3, temperature);
            let of_pair = |(a, b): (usize, usize)| {
                let chance = sigmoid(rewards[a] - rewards[b]);
                let loss = -preference(a, b) * chance.ln() - preference(b, a) * (1.0 - chance).ln();
                policy[a] * policy[b] * loss
            };
            (0..9).map(|pair| of_pair((pair / 3, pair % 3))).sum()
        };
        let exact = differences(expected_loss, &rewards);
        let mut agent = Sac::new(&spaces, &common.read().unwrap());
        agent.log_temperature = [temperature.ln()];
        let logits = rewards.map(|reward| (reward / temperature) as f32);
        agent.actor.network.weights[3..].copy_from_slice(&logits);
        let pair = |actions: &[f32]| Pair {
            segments: [0, 1].map(|side| Segment::new(&spaces, &[0.0], vec![actions[side]])),
            preference: preference(actions[0] as usize, actions[1] as usize),
        };
        let mut estimate = || {
            let pairs: Vec<_> = agent.sample(&[0.0; 8], rng).chunks(2).map(pair).collect();
            let pairs = Vec::from_iter(&pairs);
            converted(&reward::hypergradient(&network, &pairs, &agent, 1.0, rng).1[3..])
        };
        assert_unbiased(&Vec::from_iter((0..20_000).map(|_| estimate())), &exact);
    }
}

/// The record after 300 steps on `point`.
fn short_run(method: &str, changes: Value) -> Value {
    let common = json!({"steps": 300, "warmup_steps": 100, "reward_every": 50, "reward_steps": 5, "pairs": 20, "segment": 5, "hidden": [8], "episodes": 1});
    let mut experiment = Experiment::with(Family::Sobirl, method, "point", common);
    for (name, value) in changes.as_object().unwrap() {
        experiment.set(name, value.clone()).unwrap();
    }
    let mut run = start(&experiment, &Files::default()).unwrap();
    while !run.prepare(1).unwrap() {}
    run.iterate(1).unwrap()
}

#[test]
fn sobirl_is_drlhf_until_its_indirect_term_starts() {
    let drlhf = short_run("drlhf", json!({}));
    // The last fit of the reward comes after 250 steps.
    assert_eq!(short_run("practical", json!({"indirect_delay": 0.9})), drlhf);
    assert_ne!(short_run("practical", json!({"indirect_delay": 0.8})), drlhf);
}

#[test]
fn the_critics_see_the_clipped_reward() {
    // At this rate the learned reward grows far beyond 1.
    let loss = |clip: f64| {
        let changes = json!({"reward_clip": clip, "reward_lr": 0.5});
        short_run("drlhf", changes)["critic_loss"].as_f64().unwrap()
    };
    assert!(loss(0.0) > 10.0 * loss(1.0), "{} {}", loss(0.0), loss(1.0));
}
