//! The rank of each pair of tokens that merges, in a cuckoo hash table.
//!
//! Whether a pair merges is hard to predict, so a lookup has no branch: it reads both of the pair's slots.

/// Greater than any rank.
const NO_RANK: u32 = (1 << 22) - 1;
/// Greater than any id, and in no pair.
pub(super) const NO_TOKEN: u32 = (1 << 21) - 1;
const MULTIPLIERS: [u64; 2] = [0x9e37_79b9_7f4a_7c15, 0xc2b2_ae3d_27d4_eb4f];
/// Entries that one insertion may push on, before the table is taken for too small.
const MOVES: usize = 500;
const EMPTY: u64 = u64::MAX;

/// A slot holds the two ids, and below them the rank.
pub(super) struct Ranks {
    slots: Vec<u64>,
    shift: u32,
}

fn key(left: u32, right: u32) -> u64 {
    u64::from(left) << 43 | u64::from(right) << 22
}

impl Ranks {
    /// The rank of a pair is its last place in `pairs`. `None` if there are too many of them or of tokens.
    pub fn new(pairs: &[[u32; 2]]) -> Option<Self> {
        if pairs.len() >= NO_RANK as usize || pairs.as_flattened().iter().any(|&id| id >= NO_TOKEN)
        {
            return None;
        }
        let least = (pairs.len() * 9 / 4).max(2).next_power_of_two().ilog2();
        (least..least + 4).find_map(|bits| {
            let mut table = Self { slots: vec![EMPTY; 1 << bits], shift: 64 - bits };
            for (rank, &[left, right]) in pairs.iter().enumerate().rev() {
                if table.get(left, right) == NO_RANK {
                    table.insert(key(left, right) | rank as u64)?;
                }
            }
            Some(table)
        })
    }

    fn places(&self, entry: u64) -> [usize; 2] {
        let key = entry >> 22;
        MULTIPLIERS.map(|factor| ((key ^ key << 29).wrapping_mul(factor) >> self.shift) as usize)
    }

    fn insert(&mut self, mut entry: u64) -> Option<()> {
        let mut place = self.places(entry)[0];
        for _ in 0..MOVES {
            entry = std::mem::replace(&mut self.slots[place], entry);
            if entry == EMPTY {
                return Some(());
            }
            let [first, second] = self.places(entry);
            place = if place == first { second } else { first };
        }
        None
    }

    /// Greater than any rank if the two do not merge.
    pub fn get(&self, left: u32, right: u32) -> u32 {
        let key = key(left, right);
        // Only the pair's own entry leaves nothing above the rank.
        let [first, second] = self.places(key).map(|place| self.slots[place] ^ key);
        first.min(second).min(NO_RANK.into()) as u32
    }
}
