//! The options of `tokenize` that say how shards become documents.

use clap::Args;
use tokensift_datasets::artifact::Plan;
use tokensift_datasets::{Encoding, Format, Reading, Split, Template};

use crate::values::one_of;

/// A template, with its spelling for the manifest.
type Spelled = (String, Template);

fn prompt(text: &str) -> Result<Spelled, &'static str> {
    Ok((text.into(), text.parse()?))
}

fn template(text: &str) -> Result<Spelled, &'static str> {
    let spelled = prompt(text)?;
    let has_field = spelled.1.fields().next().is_some();
    has_field.then_some(spelled).ok_or("must name a field in braces, such as {text}")
}

fn delimiter(text: &str) -> Result<u8, &'static str> {
    match text.as_bytes() {
        b"tab" | b"\\t" => Ok(b'\t'),
        [sign] if !b"\" \r\n".contains(sign) => Ok(*sign),
        _ => Err("must be one ASCII sign, or tab"),
    }
}

#[derive(Debug, Args)]
#[command(next_help_heading = "Reading")]
pub(super) struct ReadingOptions {
    /// The field with a document's text or token ids; dots lead into nested fields [default: text,
    /// or else input_ids]
    #[arg(long, value_name = "NAME")]
    text_field: Option<String>,
    /// Make the text of several fields, such as '{question}\n{answer}'
    #[arg(long, conflicts_with = "text_field", value_parser = template)]
    template: Option<Spelled>,
    /// Put this in front of the text, and let it bear no loss, such as '{question}\n'
    #[arg(long, value_name = "TEMPLATE", value_parser = prompt)]
    prompt: Option<Spelled>,
    /// The format of shards that are not Parquet or Arrow [default: told by content]
    #[arg(long, value_parser = one_of([("json", Format::Json), ("csv", Format::Csv), ("text", Format::Text)]))]
    format: Option<Format>,
    /// The encoding of shards that are neither UTF-8 nor UTF-16, such as windows-1252
    #[arg(long, value_name = "NAME")]
    encoding: Option<Encoding>,
    /// The sign between cells [default: comma, tab, semicolon or bar, told by the header]
    #[arg(long, value_name = "SIGN", value_parser = delimiter)]
    delimiter: Option<u8>,
    /// Take quotes in CSV and TSV as ordinary characters
    #[arg(long)]
    no_quotes: bool,
    /// What a document is in plain text [default: line]
    #[arg(long, value_parser = one_of([("line", Split::Line), ("paragraph", Split::Paragraph), ("file", Split::File)]))]
    pub split: Option<Split>,
}

impl ReadingOptions {
    pub fn plan(&self, plan: &mut Plan) -> Reading {
        let [template, prompt] = [&self.template, &self.prompt].map(Option::as_ref);
        plan.setting("text_field", &self.text_field)
            .setting("template", template.map(|template| &template.0))
            .setting("prompt", prompt.map(|prompt| &prompt.0))
            .setting("format", self.format)
            .setting("encoding", self.encoding)
            .setting("delimiter", self.delimiter.map(char::from))
            .setting("no_quotes", self.no_quotes.then_some(true))
            .setting("split", self.split.filter(|&split| split != Split::Line));
        let mut reading = Reading::default();
        reading.text = self.text_field.as_deref().map(Template::field);
        reading.text = reading.text.or(template.map(|template| template.1.clone()));
        reading.prompt = prompt.map(|prompt| prompt.1.clone());
        (reading.format, reading.encoding) = (self.format, self.encoding);
        (reading.delimiter, reading.no_quotes) = (self.delimiter, self.no_quotes);
        reading.split = self.split.unwrap_or_default();
        reading
    }
}
