//! Frozen Lake, Four-Rooms and the toy Markov game.

use rand::Rng as _;
use tokensift_bilevel::Result;

use super::Problem;
use super::problem::Row;
use crate::numbers::Rng;

const LAKE: &[u8; 16] = b"SFFFFHFHFFFHHFFG";

/// The usual four rooms, without their outer wall, and the places that BC-HG's authors publish. T is the cell that the leader wants visited.
const ROOMS: [&str; 11] = [
    ".....#..G..",
    ".....#.....",
    "...........",
    "S....#.....",
    ".....#.....",
    "#.####.....",
    ".....###.##",
    "...T.#.....",
    ".....#.....",
    "...........",
    ".....#.....",
];

pub(super) fn rows(name: &str) -> Vec<Row> {
    match name {
        "four-rooms" => four_rooms(),
        "toy-game" => toy_game(),
        _ => lake(LAKE, true, 0.0),
    }
}

/// The cell to the left, below, to the right or above, in a square of `side`.
fn neighbour(cell: usize, way: usize, side: usize) -> usize {
    let (row, column) = (cell / side, cell % side);
    match way % 4 {
        0 if column > 0 => cell - 1,
        1 if row + 1 < side => cell + side,
        2 if column + 1 < side => cell + 1,
        3 if row > 0 => cell - side,
        _ => cell,
    }
}

fn move_row(state: impl ToString, action: impl ToString, next: Option<impl ToString>) -> Row {
    let next = next.map(|next| next.to_string());
    Row { state: state.to_string(), action: action.to_string(), next, ..Row::default() }
}

/// On slippery ice a step goes to either side as often as ahead.
fn lake(map: &[u8; 16], is_slippery: bool, hole_reward: f64) -> Vec<Row> {
    let (mut rows, turns) = (Vec::new(), if is_slippery { &[3, 0, 1][..] } else { &[0] });
    let ends = |cell: usize| b"HG".contains(&map[cell]);
    for (cell, action) in (0..64).map(|pair| (pair / 4, pair % 4)) {
        if ends(cell) {
            rows.push(Row { probability: 1.0, ..move_row(cell, action, None::<usize>) });
            continue;
        }
        for next in turns.iter().map(|turn| neighbour(cell, action + turn, 4)) {
            let reward = f64::from(map[next] == b'G') + f64::from(map[next] == b'H') * hole_reward;
            let onward = Some(next).filter(|&next| !ends(next));
            let probability = 1.0 / turns.len() as f64;
            rows.push(Row { reward, probability, ..move_row(cell, action, onward) });
        }
    }
    rows
}

fn has_path(map: &[u8; 16]) -> bool {
    let mut reached = vec![0];
    for index in 0.. {
        let Some(&cell) = reached.get(index) else { break };
        for next in (0..4).map(|way| neighbour(cell, way, 4)) {
            if map[next] != b'H' && !reached.contains(&next) {
                reached.push(next);
            }
        }
    }
    reached.contains(&15)
}

/// `count` lakes that can be crossed, in which a cell is a hole with the probability `holes`, and costs 1.
pub(crate) fn lake_family(
    holes: f64,
    is_slippery: bool,
    count: usize,
    rng: &mut Rng,
) -> Result<Vec<Problem>> {
    let cell = |cell: usize, rng: &mut Rng| match cell {
        0 | 15 => LAKE[cell],
        _ if rng.random_bool(holes) => b'H',
        _ => b'F',
    };
    let maps =
        std::iter::repeat_with(|| std::array::from_fn(|index| cell(index, rng))).filter(has_path);
    maps.take(count).map(|map| Problem::of_rows("a lake", &lake(&map, is_slippery, -1.0))).collect()
}

/// A third of the moves go one of the other three ways. In the goal, any action ends the episode.
fn four_rooms() -> Vec<Row> {
    let (map, mut rows) = (ROOMS.concat().into_bytes(), Vec::new());
    for (cell, action) in (0..map.len() * 4).map(|pair| (pair / 4, pair % 4)) {
        for way in (0..4).filter(|_| map[cell] != b'#') {
            let next = Some(neighbour(cell, way, ROOMS.len()))
                .filter(|&next| map[next] != b'#')
                .unwrap_or(cell);
            let is = |sign| f64::from(map[cell] == sign);
            rows.push(Row {
                probability: if way == action { 2.0 / 3.0 } else { 1.0 / 9.0 },
                reward: is(b'G'),
                leader_reward: Some(is(b'T')),
                start: Some(is(b'S')),
                ..move_row(cell, action, (map[cell] != b'G').then_some(next))
            });
        }
    }
    rows
}

/// The game of BC-HG's section 5.3, with the moves and rewards that its authors publish.
fn toy_game() -> Vec<Row> {
    let mut rows = Vec::new();
    for state in ["S", "A", "B"] {
        for (lead, action) in
            ["0", "1"].into_iter().flat_map(|lead| ["s", "a", "b"].map(|action| (lead, action)))
        {
            let (next, leader_reward, reward) = match (state, lead, action) {
                ("S", _, "a") => ("A", 1.0, 1.0),
                ("S", _, "b") => ("B", 0.0, 1.0),
                ("A", "0", "a") => ("A", 0.0, 0.0),
                ("A", "0", "b") => ("B", 0.0, 2.0),
                ("A", "1", _) => ("S", 0.0, -1.0),
                ("B", _, "a" | "b") => ("B", 0.0, 0.0),
                _ => ("S", 0.0, 0.0),
            };
            rows.push(Row {
                leader_action: Some(lead.into()),
                probability: 1.0,
                reward,
                leader_reward: Some(leader_reward),
                ..move_row(state, action, Some(next))
            });
        }
    }
    rows
}
