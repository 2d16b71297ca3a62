//! Remembers the ids of short words.
//!
//! The table is larger than a core's cache, and a lookup that misses that stalls. So the buckets of
//! many words are first touched together, and their misses overlap.

use std::hint::black_box;

use tokenizers::pipeline::Span;
use tokenizers_stable::Result;

const BUCKET_BITS: u32 = 16;
/// The words whose buckets are touched together.
const BATCH: usize = 128;
/// The most bytes and ids of a word that is kept.
const BYTES: usize = 15;
const IDS: usize = 4;
/// Fills the ids of a word up.
const NO_ID: u32 = u32::MAX;

/// A word's bytes, and in the last byte their number. Zero stands for a word that is too long.
type Key = u128;

#[derive(Clone, Copy)]
struct Entry {
    key: Key,
    ids: [u32; IDS],
}

/// One cache line. The first entry is replaced only by a word that has been seen again.
#[derive(Clone, Copy)]
#[repr(align(64))]
struct Bucket([Entry; 2]);

#[derive(Default)]
pub(super) struct WordCache(Vec<Bucket>);

fn key_of(text: &[u8], span: Span) -> Key {
    let rest = &text[span.start as usize..];
    let length = (span.end - span.start) as usize;
    let bytes = rest.first_chunk().copied().unwrap_or_else(|| {
        let mut padded = [0; 16];
        padded[..rest.len()].copy_from_slice(rest);
        padded
    });
    let kept = if length <= BYTES { length } else { 0 };
    Key::from_le_bytes(bytes) & ((1 << (8 * kept)) - 1) | (kept as Key) << (8 * BYTES)
}

fn bucket_of(key: Key) -> usize {
    let folded = (key as u64) ^ ((key >> 64) as u64).wrapping_mul(0xc2b2_ae3d_27d4_eb4f);
    (folded.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - BUCKET_BITS)) as usize
}

impl WordCache {
    /// Adds the ids of the words `spans` of `text` to `out`. `merge` does that for one that is new.
    pub fn encode(
        &mut self,
        text: &[u8],
        spans: &[Span],
        out: &mut Vec<u32>,
        merge: impl Fn(&[u8], &mut Vec<u32>) -> Result<()>,
    ) -> Result<()> {
        let empty = Entry { key: Key::MAX, ids: [NO_ID; IDS] };
        self.0.resize(1 << BUCKET_BITS, Bucket([empty; 2]));
        let buckets = &mut self.0[..1 << BUCKET_BITS];
        let mut keys = [(0, 0); BATCH];
        for spans in spans.chunks(BATCH) {
            for (own, &span) in keys.iter_mut().zip(spans) {
                let key = key_of(text, span);
                *own = (key, bucket_of(key));
            }
            let keys = &keys[..spans.len()];
            black_box(keys.iter().fold(0, |all, &(_, at)| all ^ buckets[at].0[0].ids[0]));
            for (&(key, at), span) in keys.iter().zip(spans) {
                let [first, second] = &mut buckets[at].0;
                if first.key != key {
                    if second.key != key {
                        let start = out.len();
                        merge(&text[span.start as usize..span.end as usize], out)?;
                        let ids = &out[start..];
                        if key != 0 && ids.len() <= IDS {
                            *second = Entry { key, ..empty };
                            second.ids[..ids.len()].copy_from_slice(ids);
                        }
                        continue;
                    }
                    std::mem::swap(first, second);
                }
                let unused = first.ids.iter().filter(|&&id| id == NO_ID).count();
                out.extend_from_slice(&first.ids);
                out.truncate(out.len() - unused);
            }
        }
        Ok(())
    }
}
