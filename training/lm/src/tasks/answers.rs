//! Finds the number in a written answer, by the rules of lm-evaluation-harness for GSM8K.

use std::sync::LazyLock;

use regex::Regex;

/// Where an answer ends, besides at the end-of-text token.
const STOPS: [&str; 3] = ["Question:", "</s>", "<|im_end|>"];

static PATTERNS: LazyLock<[Regex; 2]> = LazyLock::new(|| {
    ["#### -?[0-9.,]+", "-?[$0-9.,]{2,}|-?[0-9]+"]
        .map(|pattern| Regex::new(pattern).expect("a valid pattern"))
});

/// `text` up to its first stop, if it has one. A model may also spell out its `end_of_text`.
pub(super) fn stopped<'a>(text: &'a str, end_of_text: &str) -> Option<&'a str> {
    let stops = STOPS.into_iter().chain([end_of_text]).filter(|stop| !stop.is_empty());
    stops.filter_map(|stop| text.find(stop)).min().map(|end| &text[..end])
}

fn result(text: &str) -> String {
    let bare = text.rsplit("#### ").next().unwrap_or(text).trim().replace([',', '$'], "");
    bare.strip_suffix('.').unwrap_or(&bare).into()
}

/// Whether the result of `answer` is the first number after `####` in `written`, and whether it is
/// the last number there.
pub(super) fn matches(written: &str, answer: &str) -> [bool; 2] {
    let [strict, flexible] = &*PATTERNS;
    [strict.find(written), flexible.find_iter(written).last()]
        .map(|found| found.is_some_and(|found| result(found.as_str()) == result(answer)))
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_marked_number_counts_strictly_and_the_last_one_flexibly() {
        for (written, expected) in [
            ("so 600 * 2\n#### 1,200", [true, true]),
            ("#### 1200. Then 7 more", [true, false]),
            ("She pays $1,200.", [false, true]),
            ("#### 12000", [false, false]),
            ("#### -1200", [false, false]),
            ("no idea", [false, false]),
        ] {
            assert_eq!(super::matches(written, "2 * 600\n#### 1200"), expected, "{written}");
        }
    }
}
