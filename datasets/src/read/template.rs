//! Text with fields in braces.

use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// Such as `{question}\n{answer}`. `{{` and `}}` are braces; `\n`, `\t` and `\\` are escapes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Template(pub(super) Vec<Piece>);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Piece {
    Text(String),
    Field(String),
}

impl Template {
    /// The field `name` alone. Dots in it lead into nested fields.
    pub fn field(name: &str) -> Self {
        Self(vec![Piece::Field(name.into())])
    }

    /// The fields that it names.
    pub fn fields(&self) -> impl Iterator<Item = &str> {
        self.0.iter().filter_map(|piece| match piece {
            Piece::Field(name) => Some(name.as_str()),
            Piece::Text(_) => None,
        })
    }
}

impl FromStr for Template {
    type Err = &'static str;

    fn from_str(mut rest: &str) -> Result<Self, Self::Err> {
        const ESCAPES: [(&str, char); 5] =
            [("{{", '{'), ("}}", '}'), ("\\n", '\n'), ("\\t", '\t'), ("\\\\", '\\')];
        let mut pieces = Vec::new();
        while let Some(first) = rest.chars().next() {
            let (character, length) = match ESCAPES
                .iter()
                .find(|(escape, _)| rest.starts_with(escape))
            {
                Some(&(escape, character)) => (character, escape.len()),
                None if first == '{' => {
                    let (name, after) = (rest[1..].split_once('}'))
                        .filter(|(name, _)| !name.is_empty() && !name.contains('{'))
                        .ok_or("each { must start a {field}; write {{ for a brace")?;
                    pieces.push(Piece::Field(name.into()));
                    rest = after;
                    continue;
                }
                None if first == '}' => return Err("a } closes no field; write }} for a brace"),
                None => (first, first.len_utf8()),
            };
            match pieces.last_mut() {
                Some(Piece::Text(text)) => text.push(character),
                _ => pieces.push(Piece::Text(character.into())),
            }
            rest = &rest[length..];
        }
        Ok(Self(pieces))
    }
}
