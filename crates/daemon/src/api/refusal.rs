//! A status travels in a header, and gRPC clients discard one of more than 8 KiB, code and all.

use tonic::Status;
use tonic::codegen::http::Response;

/// In octets on the wire, where text is percent-encoded.
const LONGEST: usize = 7000;

/// Cuts the middle out of a message that is too long: its ends name the field and the cause.
pub(super) fn shortened<B>(mut response: Response<B>) -> Response<B> {
    let headers = response.headers_mut();
    if headers.get(Status::GRPC_MESSAGE).is_some_and(|message| message.len() > LONGEST)
        && let Some(status) = Status::from_header_map(headers)
    {
        let text = status.message();
        let (start, end) = (half(text.chars()), half(text.chars().rev()));
        let (start, end) = (&text[..start], &text[start.max(text.len() - end)..]);
        let _any_text_is_encodable =
            Status::new(status.code(), format!("{start}…{end}")).add_header(headers);
    }
    response
}

/// The length of as many characters as surely fit into half a message.
fn half(characters: impl Iterator<Item = char>) -> usize {
    let mut encoded = 0;
    let fitting = characters.take_while(|character| {
        encoded += if character.is_ascii_alphanumeric() { 1 } else { 3 * character.len_utf8() };
        encoded <= LONGEST / 2
    });
    fitting.map(char::len_utf8).sum()
}
