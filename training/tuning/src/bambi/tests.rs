//! The hypergradient against the exact one, and all that a party is told.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::{Arc, Mutex};

use rand::Rng;
use serde_json::json;
use tokensift_bilevel::Params;
use tokensift_datasets::generator;
use tokensift_lm::{Learner, Result};

use super::privacy::NoisyLabels;
use super::sets::Sets;
use super::*;

/// Each message to or from one party, and whether it went to the party.
type Record = Arc<Mutex<Vec<(bool, Message)>>>;

struct Tap(Box<dyn Transport>, Record);

impl Transport for Tap {
    fn send(&mut self, message: Message) {
        self.1.lock().unwrap().push((true, Message::from_bytes(&message.to_bytes())));
        self.0.send(message);
    }

    fn receive(&mut self) -> Result<Message> {
        self.0.receive().inspect(|message| self.1.lock().unwrap().push((false, message.clone())))
    }
}

/// Samples whose ids sort as their numbers do. Each of two parties has half of the columns.
struct Data {
    features: Vec<Vec<f64>>,
    labels: Vec<usize>,
}

impl Data {
    fn ids(&self) -> Vec<String> {
        (0..self.labels.len()).map(|number| format!("{number:05}")).collect()
    }

    fn write(&self, folder: &Path, party: usize) -> Files {
        let half = self.features[0].len() / 2;
        let line = |(number, id): (usize, String)| {
            let mut record = json!({"id": id});
            (party * half..(party + 1) * half).for_each(|column| {
                record[format!("c{column}")] = self.features[number][column].into()
            });
            if party == 0 {
                record["label"] = self.labels[number].into();
            }
            record.to_string() + "\n"
        };
        let mut lines: Vec<_> = self.ids().into_iter().enumerate().map(line).collect();
        lines.rotate_left(7 * party);
        let training = folder.join(format!("{party}.jsonl"));
        std::fs::write(&training, lines.concat()).unwrap();
        Files { training, test: None }
    }

    fn sets(&self, settings: &BambiSettings) -> Sets {
        Sets::new(&[self.ids()], settings).unwrap()
    }

    /// The parties' last hypergradients, and the messages of the one without labels.
    fn run(&self, settings: &BambiSettings) -> (Vec<Params>, Vec<(bool, Message)>) {
        let (folder, record) = (tempfile::tempdir().unwrap(), Record::default());
        let files = [0, 1].map(|party| self.write(folder.path(), party));
        let (mut transports, mut threads) = (Vec::<Box<dyn Transport>>::new(), Vec::new());
        for (number, files) in files.iter().enumerate() {
            let [ours, theirs] = channel();
            transports.push(if number == 0 { ours } else { Box::new(Tap(ours, record.clone())) });
            let mut party = Party::new(number, files.clone(), settings.clone(), theirs);
            threads.push(std::thread::spawn(move || {
                party.handle_messages().unwrap().unwrap().hypergradient
            }));
        }
        let mut parties = Federation::new(transports);
        let mut server =
            Server::start(&mut parties, &files, settings.clone(), || Ok(NoiseKey::of_seed(0)))
                .unwrap();
        (0..settings.steps).for_each(|_| _ = server.step().unwrap());
        parties.dismiss();
        let states = threads.into_iter().map(|thread| thread.join().unwrap()).collect();
        (states, std::mem::take(&mut record.lock().unwrap()))
    }
}

/// Gauss and Jordan, on a positive definite matrix with the right side as its last column.
fn solve(mut rows: Vec<Vec<f64>>) -> Vec<f64> {
    for pivot in 0..rows.len() {
        let lead: Vec<_> = rows[pivot].iter().map(|entry| entry / rows[pivot][pivot]).collect();
        for row in &mut rows {
            let factor = row[pivot];
            row.iter_mut().zip(&lead).for_each(|(entry, lead)| *entry -= factor * lead);
        }
        rows[pivot] = lead;
    }
    rows.iter().map(|row| row[row.len() - 1]).collect()
}

/// f at the exact ridge solution, for each party's log penalty `x`.
fn upper_loss(data: &Data, sets: &Sets, x: [f64; 2]) -> f64 {
    let line = |sample: usize| [&data.features[sample][..], &[1.0]].concat();
    let class_loss = |class: usize| {
        let target = |sample: usize| f64::from(data.labels[sample] == class);
        let mean = |term: &dyn Fn(usize) -> f64| {
            sets.lower.iter().map(|&sample| term(sample)).sum::<f64>() / sets.lower.len() as f64
        };
        let ridge = |i: usize, j: usize| if i == j && i < 4 { 2.0 * x[i / 2].exp() } else { 0.0 };
        let row = |i: usize| {
            (0..5)
                .map(|j| mean(&|s| line(s)[i] * line(s)[j]) + ridge(i, j))
                .chain([mean(&|s| line(s)[i] * target(s))])
                .collect()
        };
        let y = solve((0..5).map(row).collect());
        let error = |&sample: &usize| {
            line(sample).iter().zip(&y).map(|(a, y)| a * y).sum::<f64>() - target(sample)
        };
        sets.upper.iter().map(|sample| error(sample).powi(2) / 2.0).sum::<f64>()
            / sets.upper.len() as f64
    };
    class_loss(0) + class_loss(1)
}

#[test]
fn the_zeroth_order_hypergradient_converges_to_the_exact_one_on_a_quadratic() {
    // The parties' columns are correlated, so one party's penalty moves the other's weights.
    let mut random = generator(0, "test", &[]);
    let mut sample = |_| {
        let [a, b, c, d] = [(); 4].map(|()| f64::from(random.random_range(-1f32..1.0)));
        vec![a, b, a + 0.5 * c, d]
    };
    let features: Vec<_> = (0..40).map(&mut sample).collect();
    let labels =
        features.iter().map(|line: &Vec<f64>| usize::from(line[0] + line[1] > 0.0)).collect();
    let data = Data { features, labels };
    let mut settings = BambiSettings::new(Problem::Regularization);
    (settings.loss, settings.raw_features, settings.penalty, settings.steps) =
        (Loss::Squared, true, 0.2, 1);
    (settings.lower_steps, settings.lower_lr, settings.smoothing, settings.upper_share) =
        (25, 0.8, 1e-2, 0.5);

    let (sets, x) = (data.sets(&settings), 0.2f64.ln());
    let at = |party: usize, shift: f64| {
        upper_loss(&data, &sets, [0, 1].map(|own| x + if own == party { shift } else { 0.0 }))
    };
    let exact = [0, 1].map(|party| (at(party, 1e-5) - at(party, -1e-5)) / 2e-5);
    let error = |directions: usize| {
        let squared = |seed| {
            let (states, _) = data.run(&BambiSettings { directions, seed, ..settings.clone() });
            let found = states
                .iter()
                .map(|own| own.get("log_penalty").unwrap().to_vec1::<f32>().unwrap()[0]);
            found.zip(exact).map(|(found, exact)| (f64::from(found) - exact).powi(2)).sum::<f64>()
        };
        ((0..6).map(squared).sum::<f64>() / 6.0).sqrt() / exact[0].hypot(exact[1])
    };
    // With two parameters, the error of Q directions is √(3 / Q) of the gradient.
    let errors = [4, 64, 1024].map(error);
    println!("exact {exact:?}; relative errors at 4, 64 and 1,024 directions: {errors:.3?}");
    assert!(
        errors.iter().zip([4.0, 64.0, 1024.0]).all(|(error, q)| *error < 1.5 * f64::sqrt(3.0 / q))
    );
}

/// Labels that have nothing to do with the columns, so only messages can tell of them.
fn unrelated(samples: usize, classes: usize) -> Data {
    let mut random = generator(1, "test", &[]);
    let features =
        (0..samples).map(|_| (0..6).map(|_| random.random_range(1.0..2.0)).collect()).collect();
    Data { features, labels: (0..samples).map(|_| random.random_range(0..classes)).collect() }
}

#[test]
fn messages_hold_only_what_the_algorithm_sends() {
    let (data, mut settings) = (unrelated(50, 3), BambiSettings::new(Problem::Representation));
    (
        settings.steps,
        settings.lower_steps,
        settings.directions,
        settings.batch_size,
        settings.hidden,
    ) = (2, 2, 4, 5, vec![7]);
    let (_, record) = data.run(&settings);
    let outline = |(to_party, message): &(bool, Message)| {
        let what = match message {
            Message::Outputs(values) => format!("{} outputs", values.len()),
            Message::Gradients(values) => format!("{} gradients", values.len()),
            Message::Slopes(values) => format!("{} slopes", values.len()),
            Message::Ids(ids, 3) if *ids == [data.ids()] => "the ids".into(),
            other => format!("{other:?}"),
        };
        format!("{} {what}", if *to_party { "gets" } else { "sends" })
    };
    // (Q + 1)·B·C numbers in each lower step, B·C in the upper one, and one for each direction.
    let lower = "sends 75 outputs, gets 75 gradients";
    let step = |k| {
        format!(
            "gets Step({k}), {lower}, {lower}, sends 15 outputs, gets 15 gradients, sends 4 slopes, gets 4 slopes"
        )
    };
    let wanted =
        format!("gets Load, sends the ids, gets Start(3), {}, {}, gets Stop", step(0), step(1));
    assert_eq!(record.iter().map(outline).collect::<Vec<_>>().join(", "), wanted);

    // In a linear model y starts at 0. So the outputs are too, whatever the columns, and θ is 1/C less the label.
    (settings.problem, settings.hidden) = (Problem::Regularization, Vec::new());
    let (_, record) = data.run(&settings);
    assert_eq!(record[4].1, Message::Outputs(vec![0.0; 75]));
    let batch = data.sets(&settings).batch(0, Some(0));
    let first = batch.iter().flat_map(|&sample| {
        [0, 1, 2].map(|class| 1.0 / 3.0 - f32::from(class == data.labels[sample]))
    });
    assert_eq!(record[5].1, Message::Gradients(first.collect::<Vec<_>>().repeat(5)));
}

/// The share of the lower set's labels that the party without them finds from its first gradients, and
/// from all of its gradients together, by taking the class that they push up most.
fn guessed(
    classes: usize,
    epsilon: Option<f64>,
    mechanism: Mechanism,
    raw_noise: bool,
) -> [f64; 2] {
    let (data, mut settings) =
        (unrelated(5000, classes), BambiSettings::new(Problem::Regularization));
    // y stays 0, so the party knows p exactly, which is all that it could hope for.
    (
        settings.steps,
        settings.batch_size,
        settings.lower_lr,
        settings.epsilon,
        settings.raw_noise,
    ) = (4, 5000, 0.0, epsilon, raw_noise);
    settings.mechanism = mechanism;
    let ((_, record), sets) = (data.run(&settings), data.sets(&settings));
    let lower = record.iter().filter_map(|(_, message)| match message {
        Message::Gradients(values) if values.len() == 2 * sets.lower.len() * classes => {
            Some(values)
        }
        _ => None,
    });
    let (mut sums, mut shares) = (vec![vec![0.0; classes]; 5000], Vec::new());
    for (gradients, turn) in lower.zip(0..) {
        for (line, &sample) in
            gradients.chunks(classes).zip(sets.batch(turn / 5, Some(turn % 5)).iter().cycle())
        {
            sums[sample].iter_mut().zip(line).for_each(|(sum, slope)| *sum += slope);
        }
        let guess = |sample: usize| {
            (0..classes).min_by(|&a, &b| sums[sample][a].total_cmp(&sums[sample][b])).unwrap()
        };
        shares.push(
            sets.lower.iter().filter(|&&sample| guess(sample) == data.labels[sample]).count()
                as f64
                / sets.lower.len() as f64,
        );
    }
    assert_eq!(shares.len(), 20);
    [shares[0], shares[19]]
}

#[test]
fn guessing_labels_from_gradients_does_no_better_than_epsilon_allows() {
    for classes in [2, 10] {
        assert_eq!(guessed(classes, None, Mechanism::Laplace, false), [1.0; 2]);
        for (epsilon, raw) in [(1.0, true), (1.0, false), (3.0, true), (3.0, false)] {
            let allowed = f64::exp(epsilon) / (f64::exp(epsilon) + classes as f64 - 1.0);
            for mechanism in [Mechanism::Laplace, Mechanism::Subset] {
                let [once, often] = guessed(classes, Some(epsilon), mechanism, raw);
                println!(
                    "{mechanism:?}, {classes} classes, ε {epsilon}, raw {raw}: {once:.3} from one gradient, {often:.3} from 40, {allowed:.3} allowed"
                );
                // A set of one class attains the bound, so its share of 3,000 guesses lies on either side.
                let error = (allowed * (1.0 - allowed) / 3000.0).sqrt();
                let slack = if mechanism == Mechanism::Subset { 3.0 * error } else { 0.0 };
                assert!(once.max(often) <= allowed + slack && once > 1.0 / classes as f64 + 0.03);
            }
        }
    }
}

#[test]
fn the_noise_has_the_tails_of_a_laplace_distribution_for_its_budget() {
    // For Laplace noise at the budget b, the chance of more than t is exp(−b·t) / 2.
    for (classes, budget) in [(2, 2.0), (10, 1.0)] {
        let (samples, key) = (40_000, NoiseKey::of_seed(3));
        let all =
            NoisyLabels::new(&vec![0; samples], classes, Mechanism::Laplace, 2.0, &key).likelihoods;
        // The second class has the least likelihood where its noise is at most 0 and the first's at least 0,
        // and the first has the least where the second's is at least 1 and its own at most −1.
        let share = |ratio: f32| {
            all.chunks(classes)
                .filter(|line| (line[1] / line[0] / ratio - 1.0).abs() < 1e-5)
                .count() as f64
                / samples as f64
        };
        let (truthful, misleading) = (share((-2f32).exp()), share(2f32.exp()));
        let tail =
            if classes == 2 { f64::exp(-budget) / 2.0 } else { (f64::exp(-budget) / 2.0).powi(2) };
        assert!(
            (misleading / tail - 1.0).abs() < 0.08
                && (truthful / misleading / 2f64.exp() - 1.0).abs() < 0.08,
            "{truthful} {misleading}"
        );
    }
}

#[test]
fn each_subset_with_the_label_is_e_to_the_epsilon_times_as_likely_as_each_without() {
    const SAMPLES: usize = 100_000;
    // Of 6 classes, ε = 1 takes 2, and there are 15 such sets. Of those, 5 hold a given label.
    let without = SAMPLES as f64 / (5.0 * 1f64.exp() + 10.0);
    for label in 0..6 {
        let key = NoiseKey::of_seed(label as u64);
        let noisy = NoisyLabels::new(&vec![label; SAMPLES], 6, Mechanism::Subset, 1.0, &key);
        let mut counts = BTreeMap::<Vec<usize>, f64>::new();
        for line in noisy.likelihoods.chunks(6) {
            assert!(line.iter().all(|own| *own == 1.0 || (own.ln() + 1.0).abs() < 1e-6));
            *counts.entry((0..6).filter(|&class| line[class] == 1.0).collect()).or_default() += 1.0;
        }
        assert_eq!(counts.len(), 15);
        for (set, count) in counts {
            let expected = without * f64::from(set.contains(&label)).exp();
            assert!(
                (count - expected).abs() < 4.0 * expected.sqrt(),
                "{set:?}: {count} for {expected}"
            );
        }
    }
}

#[test]
fn the_mean_of_a_noisy_label_is_the_true_one() {
    for mechanism in [Mechanism::Laplace, Mechanism::Subset] {
        for classes in [2, 10] {
            let noisy =
                NoisyLabels::new(&vec![1; 100_000], classes, mechanism, 1.0, &NoiseKey::of_seed(0));
            for class in 0..classes {
                let sum: f32 = noisy.estimates.iter().skip(class).step_by(classes).sum();
                assert!((sum / 1e5 - f32::from(class == 1)).abs() < 0.03, "{mechanism:?} {sum}");
            }
        }
    }
}

#[test]
fn public_classes_are_announced_whichever_labels_occur() {
    let mut settings = BambiSettings::new(Problem::Regularization);
    settings.steps = 1;
    settings.epsilon = Some(1.0);
    settings.classes = ["0", "1", "2"].map(String::from).into();
    let mut data = unrelated(50, 2);
    for label in [0, 2] {
        data.labels[0] = label;
        assert_eq!(data.run(&settings).1[2], (true, Message::Start(3)));
    }
}

/// Puts this value in place of a party's outputs for the first of two classes.
struct Extreme(Box<dyn Transport>, f32);

impl Transport for Extreme {
    fn send(&mut self, mut message: Message) {
        if let Message::Outputs(outputs) = &mut message {
            outputs.iter_mut().step_by(2).for_each(|output| *output = self.1);
        }
        self.0.send(message);
    }

    fn receive(&mut self) -> Result<Message> {
        self.0.receive()
    }
}

#[test]
fn whether_a_step_fails_does_not_depend_on_a_label() {
    let mut settings = BambiSettings::new(Problem::Regularization);
    settings.epsilon = Some(1.0);
    // The loss of a logit of −∞ is infinite only if that is the label's.
    let fails = |label: usize, output: f32| {
        let mut data = unrelated(50, 1);
        data.labels.fill(1);
        let sets = data.sets(&settings);
        data.labels[sets.test[0]] = 0;
        data.labels[sets.lower[0]] = label;
        let folder = tempfile::tempdir().unwrap();
        let files = [data.write(folder.path(), 0)];
        let [ours, theirs] = channel();
        let party =
            Party::new(0, files[0].clone(), settings.clone(), Box::new(Extreme(theirs, output)));
        std::thread::spawn(|| party.serve());
        let mut parties = Federation::new(vec![ours]);
        let key = || Ok(NoiseKey::of_seed(0));
        Server::start(&mut parties, &files, settings.clone(), key).unwrap().step().is_err()
    };
    for (output, expected) in [(f32::NEG_INFINITY, true), (f32::NAN, true), (-1e10, false)] {
        assert_eq!([0, 1].map(|label| fails(label, output)), [expected; 2], "{output}");
    }
}

#[test]
fn a_digest_depends_on_the_key_and_on_all_of_the_text() {
    let digests = [(0, ""), (0, "\0"), (0, "ab"), (0, "ba"), (0, "ac"), (1, "ab")]
        .map(|(seed, text)| NoiseKey::of_seed(seed).digest(text));
    assert_eq!(std::collections::BTreeSet::from_iter(&digests).len(), digests.len());
}
