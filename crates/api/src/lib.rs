//! The gRPC API's types and client, generated from `proto/`.

mod endpoint;

use std::fmt::Debug;

pub use endpoint::{EndpointError, TlsFiles, endpoint};

pub mod v1 {
    tonic::include_proto!("sidway.v1");
}

/// `DataplaneService`, which is in the same package but is served apart.
pub mod dataplane {
    tonic::include_proto!("dataplane/sidway.v1");

    pub const DESCRIPTORS: &[u8] = tonic::include_file_descriptor_set!("dataplane/descriptors");
}

/// The API's `FileDescriptorSet`, for server reflection.
pub const DESCRIPTORS: &[u8] = tonic::include_file_descriptor_set!("descriptors");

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
    E: TryFrom<i32> + Debug,
    S: serde::Serializer,
{
    // A value from a newer client stays a number, so that it is refused and not taken for another.
    match E::try_from(*number) {
        Ok(value) => serializer.serialize_str(&word(value)),
        Err(_) => serializer.serialize_str(&number.to_string()),
    }
}

fn from_word<'de, E, D>(input: D) -> Result<i32, D::Error>
where
    E: TryFrom<i32> + Debug,
    D: serde::Deserializer<'de>,
{
    let Some(text) = <Option<String> as serde::Deserialize>::deserialize(input)? else {
        return Ok(0);
    };
    let words: Vec<_> = (1..).map_while(|number| E::try_from(number).ok().map(word)).collect();
    let found = (1..).zip(&words).find_map(|(number, word)| (*word == text).then_some(number));
    found.ok_or_else(|| {
        serde::de::Error::custom(format!("{text:?} is none of {}", words.join(", ")))
    })
}

fn is_unset<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}
