//! The label holder's secret, and what is derived from it.

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha20Rng;
use serde::{Deserialize, Serialize};
use tokensift_datasets::generator;

/// The secret seed of all noise. Whoever has it can subtract the noise.
#[derive(Clone, Serialize, Deserialize)]
pub struct NoiseKey([u8; 32]);

impl NoiseKey {
    /// From the operating system's generator.
    pub fn secret() -> std::io::Result<Self> {
        let mut key = [0; 32];
        getrandom::fill(&mut key).map_err(|cause| std::io::Error::other(cause.to_string()))?;
        Ok(Self(key))
    }

    /// For tests: a key that anyone can find, and so no privacy.
    pub fn of_seed(seed: u64) -> Self {
        Self(generator(seed, "label noise", &[]).random())
    }

    /// A key for `context`, which tells nothing of this one or of those for other contexts.
    pub fn derive(&self, context: &str) -> Self {
        // The cascade construction over ChaCha20. The length comes first, so no input extends another.
        let words = [context.len() as u64].into_iter().chain(context.bytes().map(u64::from));
        words.fold(self.clone(), |key, word| {
            let mut random = key.generator();
            random.set_stream(word);
            Self(random.random())
        })
    }

    /// A keyed hash of `text`, which may be published. Without the key, no guess of `text` can be checked.
    pub fn digest(&self, text: &str) -> String {
        self.derive("digest").derive(text).0.iter().map(|byte| format!("{byte:02x}")).collect()
    }

    pub(super) fn generator(&self) -> ChaCha20Rng {
        ChaCha20Rng::from_seed(self.0)
    }
}
