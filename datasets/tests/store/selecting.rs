//! Selections against a plain sort.

use std::path::Path;

use proptest::prelude::*;
use tokensift_datasets::artifact::{Artifact, Kind, Plan, Summary};
use tokensift_datasets::{
    Amount, Packing, Result, Row, RowSet, Rows, ScoreWriter, SelectSettings, Unit, select,
};

use crate::common::*;

/// Many ties, and neighbours that differ only in their last bits.
const SCORES: [f32; 9] =
    [0.0, -0.0, 1.0, 1.000_000_1, 1.000_000_2, -1.0, -1.000_000_1, 1e-40, 7e30];

fn plan_on(kind: Kind, rows: &Rows) -> Plan {
    let mut plan = Plan::new(kind);
    plan.artifact("store", rows.store().artifact());
    plan
}

/// `score` is given a row and a token's place in it. The row's own score is that of place 0.
pub fn write_scores(path: &Path, rows: &Rows, score: impl Fn(u64, usize) -> f32) -> Artifact {
    let output = begin(path, plan_on(Kind::Scores, rows));
    let mut writer = ScoreWriter::new(&output.folder());
    for row in all(rows) {
        let tokens: Vec<f32> = (0..row.tokens.len()).map(|at| score(row.id, at)).collect();
        writer.push(row.id, tokens[0], Some(&tokens)).unwrap();
    }
    writer.finish().unwrap();
    output.finish(Summary::default()).unwrap()
}

pub fn choose(
    scores: &Artifact,
    rows: &Rows,
    unit: Unit,
    top: f64,
    lowest: bool,
    allowed: Option<&RowSet>,
) -> Result<Rows> {
    let mut settings = SelectSettings::new(Amount::Top(top));
    (settings.unit, settings.lowest) = (unit, lowest);
    choose_with(scores, rows, &format!("{unit:?}"), &settings, allowed)
}

pub fn choose_with(
    scores: &Artifact,
    rows: &Rows,
    name: &str,
    settings: &SelectSettings,
    allowed: Option<&RowSet>,
) -> Result<Rows> {
    let output = begin(&scores.path().with_extension(name), plan_on(Kind::Selection, rows));
    let summary = select(scores, rows.store(), settings, allowed, &output.folder(), &|_| {})?;
    Rows::of(output.finish(summary)?)
}

fn best<T: Ord>(mut items: Vec<(T, f32)>, top: f64, lowest: bool) -> Vec<T> {
    items.sort_by(|a, b| {
        if lowest { a.1.partial_cmp(&b.1) } else { b.1.partial_cmp(&a.1) }.unwrap()
    });
    items.truncate(((items.len() as f64 * top).round() as usize).max(1));
    let mut items: Vec<T> = items.into_iter().map(|(item, _)| item).collect();
    items.sort();
    items
}

fn predicted(row: &Row) -> Vec<usize> {
    (1..row.tokens.len()).filter(|&at| row.loss_mask.as_ref().is_none_or(|mask| mask[at])).collect()
}

proptest! {
    #![proptest_config(seeded(40))]

    #[test]
    fn rows_documents_and_tokens_are_chosen_as_a_stable_sort_would(
        shards in prop::collection::vec(prop::collection::vec("[a-z]{1,25}", 2..8), 1..3),
        draws in prop::collection::vec(prop::sample::select(&SCORES[..]), 1..60),
        top in prop_oneof![Just(1.0), 1e-6..1.0],
        (lowest, prompted, filtered) in any::<(bool, bool, bool)>(),
    ) {
        let settings = settings(|settings| {
            settings.packing = Packing::Document;
            settings.reading.prompt = prompted.then(|| "Say it: ".parse().unwrap());
        });
        let (folder, rows) = build_with(&shards.iter().map(|texts| lines(texts)).collect::<Vec<_>>(), &TOKENIZER, &settings).unwrap();
        let score = |id: u64, at: usize| draws[(id as usize % 1009 * 7 + at) % draws.len()];
        let scores = write_scores(&folder.path().join("scores"), &rows, score);
        let (stored, allows, mut allowed) = (all(&rows), |row: &Row| !filtered || row.id != 0, RowSet::new(rows.store()));
        stored.iter().filter(|row| allows(row)).for_each(|row| allowed.insert(row.id).unwrap());
        let chosen = |unit| choose(&scores, &rows, unit, top, lowest, filtered.then_some(&allowed)).unwrap();
        let ids = |rows: &[Row]| rows.iter().map(|row| row.id).collect::<Vec<_>>();

        let by_row = stored.iter().filter(|row| allows(row)).map(|row| (row.id, score(row.id, 0)));
        prop_assert_eq!(ids(&all(&chosen(Unit::Row))), best(by_row.collect(), top, lowest));

        let documents = stored.split_inclusive(|row| row.tokens.ends_with(&[0])).filter(|rows| rows.iter().all(allows));
        let by_document = documents.map(|rows| {
            let weighted = |value: &dyn Fn(u64) -> f32| rows.iter().map(|row| f64::from(value(row.id)) * predicted(row).len() as f64).sum::<f64>();
            (ids(rows), (weighted(&|id| score(id, 0)) / weighted(&|_| 1.0)) as f32)
        });
        prop_assert_eq!(ids(&all(&chosen(Unit::Document))), best(by_document.collect(), top, lowest).concat());

        let tokens = |rows: &[Row]| rows.iter().filter(|row| allows(row)).flat_map(|row| predicted(row).into_iter().map(|at| (row.id, at))).collect::<Vec<_>>();
        let by_token = tokens(&stored).into_iter().map(|(id, at)| ((id, at), score(id, at)));
        let masked = all(&chosen(Unit::Token).with_selected_tokens().unwrap());
        prop_assert_eq!(tokens(&masked), best(by_token.collect(), top, lowest));
        prop_assert!(masked.iter().all(|row| !predicted(row).is_empty() && !row.loss_mask.as_ref().unwrap()[0]));
    }
}

#[test]
fn what_cannot_be_ranked_is_refused() {
    let refusal = |packing, part: (u32, u32), unit, nan: (u64, usize)| {
        let (folder, rows) = build_with(
            &[lines(&TEXTS)],
            &TOKENIZER,
            &settings(|settings| settings.packing = packing),
        )
        .unwrap();
        let score = |id, at| if (id, at) == nan { f32::NAN } else { 1.0 };
        let scores =
            write_scores(&folder.path().join("scores"), &rows.part(part.0, part.1).unwrap(), score);
        choose(&scores, &rows, unit, 0.5, false, None).unwrap_err().to_string()
    };
    assert!(refusal(Packing::Concat, (0, 1), Unit::Document, (99, 0)).contains("--pack document"));
    for part in [(0, 2), (1, 2), (1, 99)] {
        assert!(
            refusal(Packing::Document, part, Unit::Document, (99, 0))
                .contains("not for all rows of its document")
        );
    }
    assert!(refusal(Packing::Document, (0, 1), Unit::Document, (2, 0)).contains("row_id 2 is NaN"));
    assert!(refusal(Packing::Concat, (0, 1), Unit::Token, (1, 3)).contains("row_id 1 is NaN"));
}
