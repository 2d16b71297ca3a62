//! The hypergradient of a Bradley-Terry reward network: equation 100.

use tokensift_bilevel::flat::add_scaled;

use super::pairs::Pair;
use super::sac::Sac;
use crate::network::Network;
use crate::numbers::{Rng, logistic, mean};

/// The mean loss of `pairs`, and the hypergradient of `network` with `indirect_weight` times its
/// second term. Without that term, it is DRLHF's gradient.
///
/// That term weighs each pair by its loss less the mean of the others. For pairs of the current
/// policy this leaves the expectation; for older ones it removes a drift that all have in common.
pub(super) fn hypergradient(
    network: &Network,
    pairs: &[&Pair],
    agent: &Sac,
    indirect_weight: f64,
    rng: &mut Rng,
) -> (f64, Vec<f32>) {
    let (pairing, segments) =
        (agent.critics.pairing, || pairs.iter().flat_map(|pair| &pair.segments));
    let seen: Vec<_> =
        segments().flat_map(|segment| segment.observations.get(0..segment.steps)).collect();
    let actions: Vec<_> = segments().flat_map(|segment| &segment.actions).copied().collect();
    let trace = network.forward(&pairing.inputs(&seen, &actions));
    let mut rewards = pairing.values(&trace.output, &actions).into_iter().map(f64::from);

    let (mut losses, mut slopes) = (Vec::new(), Vec::new());
    for Pair { segments, preference } in pairs {
        let [first, second] =
            segments.each_ref().map(|segment| rewards.by_ref().take(segment.steps).sum::<f64>());
        let lead = first - second;
        losses.push(lead.max(0.0) + (-lead.abs()).exp().ln_1p() - preference * lead);
        let slope = ((logistic(lead) - preference) / pairs.len() as f64) as f32;
        slopes.extend([vec![slope; segments[0].steps], vec![-slope; segments[1].steps]].concat());
    }
    let loss = mean(&losses);
    if indirect_weight == 0.0 {
        return (loss, network.gradient(&trace, &pairing.upstream(&slopes, &actions)));
    }

    let factor = indirect_weight / agent.temperature() / (pairs.len() - 1).max(1) as f64;
    let of_steps = |(pair, own): (&&Pair, f64)| {
        vec![(factor * (own - loss)) as f32; pair.segments[0].steps + pair.segments[1].steps]
    };
    let weights: Vec<_> = pairs.iter().zip(losses).flat_map(of_steps).collect();
    add_scaled(&mut slopes, 1.0, &weights);
    let (mut upstream, others) = (pairing.upstream(&slopes, &actions), agent.sample(&seen, rng));
    if pairing.choices.is_some() {
        // The same pass has the rewards of all actions.
        add_scaled(&mut upstream, -1.0, &pairing.upstream(&weights, &others));
        return (loss, network.gradient(&trace, &upstream));
    }
    let mut gradient = network.gradient(&trace, &upstream);
    add_scaled(
        &mut gradient,
        -1.0,
        &network.gradient(&network.forward(&pairing.inputs(&seen, &others)), &weights),
    );
    (loss, gradient)
}
