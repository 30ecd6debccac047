//! The gRPC API's types and client, generated from `proto/`.

use std::fmt::Debug;

pub mod v1 {
    tonic::include_proto!("sidway.v1");
}

/// An enumeration's value as people read it: `SessionState::OpenSent` is `open-sent`.
pub fn word(value: impl Debug) -> String {
    let mut word = String::new();
    for letter in format!("{value:?}").chars() {
        if letter.is_ascii_uppercase() && !word.is_empty() {
            word.push('-');
        }
        word.push(letter.to_ascii_lowercase());
    }
    word
}

fn as_word<E, S>(number: &i32, serializer: S) -> Result<S::Ok, S::Error>
where
    E: TryFrom<i32> + Default + Debug,
    S: serde::Serializer,
{
    serializer.serialize_str(&word(E::try_from(*number).unwrap_or_default()))
}
