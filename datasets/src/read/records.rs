//! Files whose records are not documents to tokenize: evaluation items, or a table of scores.

use serde_json::Value;

use super::document::Extractor;
use super::fields::{Miss, Object, find};
use super::template::Piece;
use super::{Position, Reading, Records, Template};
use crate::{Error, Result, Shard};

/// One record. Names are looked up as everywhere: dots lead into nested fields, and letter case
/// counts only where it must.
pub struct Fields<'a>(Object<'a>);

impl Fields<'_> {
    /// Whether there is a field `name`.
    pub fn has(&self, name: &str) -> bool {
        !matches!(find(&self.0, name), Err(Miss::Absent(_)))
    }

    /// The field `name`, or what is wrong with it.
    pub fn get(&self, name: &str) -> Result<Value, String> {
        let (json, _) = find(&self.0, name).map_err(|miss| miss.error(name, "".as_ref()).cause)?;
        serde_json::from_str(&json).map_err(|cause| format!("field {name:?} is broken: {cause}"))
    }

    /// Every field's name and JSON, in order.
    pub(crate) fn entries(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().map(|(name, json)| (name.as_str(), json.get()))
    }

    /// Every field's value, in order.
    pub(crate) fn values(&self) -> Result<Vec<Value>, String> {
        self.0.keys().map(|name| self.get(name)).collect()
    }
}

impl Shard {
    /// Hands each record to `visit`, whose error is given the file and place.
    /// A table must have the columns `needed`, which also help to find its delimiter.
    pub fn each_record(
        &self,
        needed: &[&str],
        visit: impl FnMut(&Fields) -> Result<(), String>,
    ) -> Result<()> {
        // The readers' advice is about options that only `tokenize` has.
        self.visit_records(needed, visit).map_err(|error| match &error.help {
            Some(help) if help.contains("--encoding") => error.help("save the file as UTF-8"),
            Some(help) if help.contains("--") => Error { help: None, ..error },
            _ => error,
        })
    }

    fn visit_records(
        &self,
        needed: &[&str],
        mut visit: impl FnMut(&Fields) -> Result<(), String>,
    ) -> Result<()> {
        let fields = needed.iter().map(|&name| Piece::Field(name.into())).collect();
        let reading = Reading { text: Some(Template(fields)), ..Reading::default() };
        let extractor = Extractor { reading: &reading, shard: &self.path };
        let (mut records, mut is_empty) =
            (Records::open(self, &reading, Position::default())?, true);
        while let Some(record) = records.next()? {
            is_empty = false;
            let visited = extractor.with_object(&record.json?, |object| {
                visit(&Fields(object)).map_err(|cause| Error::new(&self.path, cause))
            });
            visited.map_err(|error| Error { place: record.place, ..error })?;
        }
        if is_empty { Err(Error::new(&self.path, "holds no records")) } else { Ok(()) }
    }
}
