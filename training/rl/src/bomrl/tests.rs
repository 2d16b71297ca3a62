use serde_json::json;
use tokensift_bilevel::flat::{add_scaled, dot, scaled};
use tokensift_datasets::generator;

use super::adaptation::Adaptation;
use super::gaussian::{deviation, divergence};
use super::lower::{Lower, solve_indefinite};
use super::practical::Practical;
use super::rollouts::{Goal, Rollouts};
use super::*;
use crate::Family;
use crate::env::Env;
use crate::network::{Activation, Input, Network};
use crate::numbers::{assert_unbiased, converted, differences, error, normals, plus};
use crate::tabular::{Mdp, lake_family};

const DISTANCES: [&str; 3] = ["kl", "reverse-kl", "euclidean"];

fn settings(method: &str, env: &str, changes: Value) -> Settings {
    Experiment::with(Family::Bomrl, method, env, changes).read().unwrap()
}

fn all_settings(rollouts: usize) -> Vec<Settings> {
    let own = DISTANCES.map(|distance| {
        settings(
            "bomrl",
            "lakes-high",
            json!({"distance": distance, "lambda": 0.3, "rollouts": rollouts}),
        )
    });
    own.into_iter()
        .chain([settings("maml", "lakes-high", json!({"inner_lr": 2.0, "rollouts": rollouts}))])
        .collect()
}

fn by_differences(mdp: &Mdp, logits: &[f64], settings: &Settings) -> Vec<f64> {
    differences(|logits| Adaptation::new(mdp, logits, settings, 0).returns()[1], logits)
}

#[test]
fn each_exact_hypergradient_is_the_central_difference() {
    let rng = &mut generator(0, "test", &[]);
    for mdp in [lake_family(0.3, true, 1, rng).unwrap().remove(0).mdp, Mdp::random(4, 3, rng)] {
        let logits = normals(mdp.outcomes.len(), 1.0, rng);
        for settings in all_settings(0) {
            let adaptation = Adaptation::new(&mdp, &logits, &settings, 0);
            let ([before, after], error) = (
                adaptation.returns(),
                error(&adaptation.hypergradient(), &by_differences(&mdp, &logits, &settings)),
            );
            println!("{} {:?}: {error:.1e}", settings.method, settings.distance);
            assert!(
                after > before && error < 1e-6,
                "{} {:?}: {error}",
                settings.method,
                settings.distance
            );
        }
    }
}

#[test]
fn each_sampled_hypergradient_is_within_its_error() {
    let rng = &mut generator(1, "test", &[]);
    let (mdp, logits) = (Mdp::random(3, 2, rng), normals(6, 1.0, rng));
    for (sampled, exact) in all_settings(300).iter().zip(all_settings(0)) {
        let samples: Vec<_> = (0..20)
            .map(|seed| Adaptation::new(&mdp, &logits, sampled, seed).hypergradient())
            .collect();
        assert_unbiased(&samples, &by_differences(&mdp, &logits, &exact));
    }
}

#[test]
fn no_nearby_policy_does_better_in_equation_1() {
    let (logits, q) = ([0.5, -1.0, 0.2], [0.1, 0.9, -0.4]);
    let policy = |logits: &[f64]| crate::numbers::softmax(logits, 3, 1.0);
    let kl = |p: &[f64], q: &[f64]| p.iter().zip(q).map(|(p, q)| p * (p / q).ln()).sum::<f64>();
    for distance in [Distance::Kl, Distance::ReverseKl, Distance::Euclidean] {
        let objective = |adapted: &[f64]| {
            let squared = match distance {
                Distance::Kl => kl(&policy(&logits), &policy(adapted)),
                Distance::ReverseKl => kl(&policy(adapted), &policy(&logits)),
                Distance::Euclidean => {
                    adapted.iter().zip(logits).map(|(a, b)| (a - b).powi(2)).sum()
                }
            };
            dot(&policy(adapted), &q) - 0.2 * squared
        };
        let adapted = distance.adapt(&logits, &q, 0.2);
        assert!(
            objective(&adapted) > objective(&logits)
                && differences(objective, &adapted).iter().all(|slope| slope.abs() < 1e-8)
        );
    }
}

#[test]
fn the_gaussian_divergence_has_its_closed_form_and_slopes() {
    let (p, q) = ([1.0, 0.0], [0.0, -3f64.ln()]);
    let (value, grads) = divergence(&p, &q, 1);
    assert!((value - (3.5 - 2f64.ln())).abs() < 1e-12);
    assert!(
        error(
            &grads.concat(),
            &differences(|both| divergence(&both[..2], &both[2..], 1).0, &[p, q].concat())
        ) < 1e-8
    );
}

/// The actions of `meta` at evenly spaced quantiles, in one state whose reward is the action.
fn bandit(meta: &Network) -> Rollouts {
    const COUNT: usize = 400;
    let grid = (-5000..5000).map(|index| f64::from(index) / 1000.0);
    let mut noise = Vec::new();
    let mut below = 0.0;
    for x in grid {
        below += (-0.5 * x * x).exp() / std::f64::consts::TAU.sqrt() / 1000.0;
        if below * COUNT as f64 > noise.len() as f64 + 0.5 {
            noise.push(x);
        }
    }
    let output = meta.output(&[0.0]);
    let scale = deviation(output[1].into()).0;
    Rollouts {
        observations: vec![0.0; COUNT],
        actions: noise.iter().map(|x| f64::from(output[0]) + scale * x).collect(),
        advantages: noise,
        scale,
        mean_return: output[0].into(),
    }
}

#[test]
fn the_practical_hypergradient_is_the_difference_of_the_whole_adaptation() {
    // Only its biases count: weight 2 is the mean, and weight 3 gives the deviation.
    let meta = Network::tanh(Input::Vector(1), &[], 2, 0.0, &mut generator(0, "test", &[]));
    // The first two are equation 7 as printed.
    let forms = [(0.05, 0.0, 1.0), (0.5, 0.0, 1.0), (0.05, 0.3, 3.0)];
    for (distance, (lambda, proximal, saturation)) in
        DISTANCES.into_iter().flat_map(|name| forms.map(|form| (name, form)))
    {
        let changes = json!({
            "distance": distance, "lambda": lambda, "proximal": proximal, "saturation": saturation,
            "damping": 1e-6, "inner_steps": 500, "inner_lr": 0.02,
        });
        let settings = settings("bomrl", "point", changes);
        let adapted_mean = |weight: usize, step: f32| {
            let mut moved = meta.clone();
            moved.weights[weight] += step;
            f64::from(Lower::new(&moved, &bandit(&moved), &settings).adapt().weights[2])
        };
        let exact = [2, 3].map(|at| (adapted_mean(at, 0.05) - adapted_mean(at, -0.05)) / 0.1);
        let rollouts = bandit(&meta);
        let lower = Lower::new(&meta, &rollouts, &settings);
        let found = lower.pull_back(&lower.adapt(), &[0.0, 0.0, 1.0, 0.0]);
        let error = error(&found[2..], &exact);
        println!("{distance} at {lambda}: {found:?} for {exact:?}: {error:.1e}");
        assert!(error < 0.02, "{distance} at {lambda}: {found:?} for {exact:?}");
        if distance == "kl" && proximal == 0.0 {
            let paper = Settings { hypergradient: "paper".into(), ..settings };
            let lower = Lower::new(&meta, &rollouts, &paper);
            let found = lower.pull_back(&lower.adapt(), &[0.0, 0.0, 1.0, 0.0]);
            assert!(f64::from(found[3].abs()) < exact[1] / 2.0, "equation 8 gives {found:?}");
        }
    }
}

/// At a deviation of 1 and without saturation, a shift δ of the mean gains δ, and costs (λ + proximal) δ²/2.
#[test]
fn the_proximal_adaptation_of_a_bandit_has_its_closed_form() {
    let meta = Network::tanh(Input::Vector(1), &[], 2, 0.0, &mut generator(0, "test", &[]));
    let changes = json!({"lambda": 1.0, "proximal": 4.0, "saturation": 1e3, "inner_steps": 1000});
    let adapted = Lower::new(&meta, &bandit(&meta), &settings("bomrl", "point", changes)).adapt();
    assert!((adapted.weights[2] / 0.2 - 1.0).abs() < 0.03, "{:?}", adapted.weights);
}

#[test]
fn the_proximal_term_brings_fifty_steps_of_adam_nearer_to_the_optimum() {
    let rng = &mut generator(0, "test", &[]);
    let mut env = Env::open_continuous("point", 25).unwrap();
    let meta = Network::tanh(env.spaces.observations, &[64, 64], 2, 0.1, rng);
    let rollouts = Rollouts::new(&mut env, &meta, Goal::Direction(1.0), 20, 0.9, rng).unwrap();
    let [with, without] = [1.0, 0.0].map(|proximal| {
        let adapted = |steps: usize| {
            let settings =
                settings("bomrl", "point", json!({"proximal": proximal, "inner_steps": steps}));
            let weights = Lower::new(&meta, &rollouts, &settings).adapt().weights;
            converted::<_, f64>(&plus(&weights, -1.0, &meta.weights))
        };
        error(&adapted(50), &adapted(500))
    });
    assert!(with < 0.6 && without > 0.85, "{with} {without}");
}

/// The damping is that of a further proximal term, which makes each solution unique.
#[test]
fn the_hypergradient_of_a_network_is_the_difference_through_reweighted_rollouts() {
    let rng = &mut generator(0, "test", &[]);
    let mut env = Env::open_continuous("point", 25).unwrap();
    let meta = Network::new(env.spaces.observations, &[3], 2, Activation::Tanh, rng);
    let rollouts = Rollouts::new(&mut env, &meta, Goal::Direction(1.0), 2, 0.9, rng).unwrap();
    let upper = normals(meta.weights.len(), 1.0, rng);
    let direction = normals(meta.weights.len(), 1.0, rng);
    let own = DISTANCES.map(|distance| {
        let changes = json!({"distance": distance, "lambda": 0.3, "proximal": 0.5, "damping": 3.0, "cg_steps": 30});
        settings("bomrl", "point", changes)
    });
    for settings in own.into_iter().chain([settings("maml", "point", json!({"inner_lr": 0.5}))]) {
        let solve = |step: f64| {
            let mut moved = meta.clone();
            add_scaled(&mut moved.weights, step, &direction);
            if settings.is_maml() {
                return Lower::new(&moved, &rollouts, &settings).adapt();
            }
            let reweighted = rollouts.reweighted(&meta, &moved);
            let lower = Lower::new(&moved, &reweighted, &settings);
            let mut policy = moved.clone();
            for _ in 0..400 {
                let mut gradient = lower.gradient(&policy);
                add_scaled(&mut gradient, settings.damping, &policy.weights);
                add_scaled(&mut gradient, -settings.damping, &moved.weights);
                add_scaled(&mut policy.weights, -0.02, &gradient);
            }
            policy
        };
        let difference =
            (dot(&upper, &solve(0.01).weights) - dot(&upper, &solve(-0.01).weights)) / 0.02;
        let found = Lower::new(&meta, &rollouts, &settings).pull_back(&solve(0.0), &upper);
        let ratio = dot(&found, &direction) / difference;
        assert!((ratio - 1.0).abs() < 0.01, "{} {:?}: {ratio}", settings.method, settings.distance);
    }
}

#[test]
fn negative_curvature_raises_the_damping_instead_of_erasing_the_solution() {
    let product = |x: &[f32]| vec![-3.0 * x[0], x[1]];
    let (solution, damping) = solve_indefinite(product, &[1.0, 0.5], 0.1, 10);
    assert!(damping >= 6.0, "{damping}");
    assert!(error(&solution, &[1.0 / (damping - 3.0), 0.5 / (damping + 1.0)]) < 1e-5);
}

#[test]
fn the_trust_region_step_refuses_a_direction_that_does_harm() {
    for method in METHODS {
        let mut run = Practical::new("point", settings(method, "point", json!({}))).unwrap();
        let trials = run.try_tasks(1, 20, &mut generator(0, "test", &[])).unwrap();
        let gradient = run.hypergradient(&trials);
        assert_eq!(run.trust_region_step(&trials, &scaled(-1.0, &gradient)), 0.0, "{method}");
        assert!(run.trust_region_step(&trials, &gradient) > 0.0, "{method}");
    }
}

#[test]
fn each_further_adaptation_raises_the_return() {
    let settings = settings("bomrl", "point", json!({"adaptations": 3}));
    let metrics = Practical::new("point", settings).unwrap().evaluate(0).unwrap();
    let returns = ["return_before", "return", "return_2", "return_3"]
        .map(|name| metrics[name].as_f64().unwrap());
    assert!(returns.windows(2).all(|pair| pair[1] > pair[0]), "{metrics}");
}

#[test]
fn the_ants_goal_velocities_reach_three() {
    for (env, most) in [("gym:Ant-v5", 3.0), ("gym:HalfCheetah-v5", 2.0)] {
        let settings = settings("bomrl", env, json!({"goal": "velocity"}));
        let goal = Goal::draw(99, 100, &settings, &mut generator(0, "test", &[]));
        assert!(matches!(goal, Goal::Velocity(speed) if (0.99 * most..most).contains(&speed)));
    }
}
