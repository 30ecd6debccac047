//! The decoder from outside: octets go in, and JSON, words and problems come out.

mod build;
mod evpn;
mod files;
mod hex_text;
mod messages;
mod robustness;
mod sessions;
mod tcp;

use std::io::Read;

use serde_json::Value;
use sidway_decode::{Event, Options, Summary};

#[derive(Debug, Default)]
struct Outcome {
    json: Vec<Value>,
    text: String,
    broken: Vec<String>,
    notes: Vec<String>,
    summary: Summary,
    error: Option<String>,
}

fn options(add_path: bool) -> Options {
    let decode_text = |octets: &[u8]| String::from_utf8(octets.to_vec()).map_err(|e| e.to_string());
    Options { add_path, decode_text }
}

fn decode(input: impl AsRef<[u8]>) -> Outcome {
    decode_with(input.as_ref(), false)
}

fn decode_with(input: impl Read, add_path: bool) -> Outcome {
    let mut outcome = Outcome::default();
    let result = sidway_decode::decode(input, options(add_path), |event| {
        match event {
            Event::Message(message) => {
                outcome.json.push(serde_json::from_str(&message.json()).unwrap());
                outcome.text += &message.to_string();
            }
            Event::Broken(place, cause) => outcome.broken.push(format!("{place}: {cause}")),
            Event::Note(place, text) => outcome.notes.push(format!("{place}: {text}")),
        }
        Ok(())
    });
    match result {
        Ok(summary) => Outcome { summary, ..outcome },
        Err(error) => Outcome { error: Some(error.to_string()), ..outcome },
    }
}

impl Outcome {
    /// The numbers of the messages from [`build::numbered`].
    fn numbers(&self) -> Vec<u8> {
        let number = |message: &Value| {
            message["routes"][0]["prefix"].as_str()?.split('.').nth(2)?.parse().ok()
        };
        self.json.iter().filter_map(number).collect()
    }

    #[track_caller]
    fn clean(self) -> Self {
        assert_eq!((&self.broken, &self.notes, &self.error), (&vec![], &vec![], &None));
        self
    }

    /// Checks for some words, however they are spaced.
    #[track_caller]
    fn says(&self, words: &str) -> &Self {
        let text = self.text.split_whitespace().collect::<Vec<_>>().join(" ");
        assert!(text.contains(words), "{words:?} is not in\n{}", self.text);
        self
    }
}

#[track_caller]
fn assert_one(lines: &[String], words: &str) {
    assert!(matches!(lines, [line] if line.contains(words)), "{lines:#?} is not one {words:?}");
}
