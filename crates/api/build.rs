//! Compiles `proto/` with protox, so that no protoc is needed.

/// Fields that hold an enumeration, which JSON shows as a word and not as a number.
const ENUM_FIELDS: [(&str, &str); 6] = [
    ("Neighbor.state", "SessionState"),
    ("Route.status", "RouteStatus"),
    ("Sid.state", "InstallState"),
    ("Interface.state", "InterfaceState"),
    ("FibEntry.state", "InstallState"),
    ("NextHop.action", "NextHopAction"),
];

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=../../proto");
    let descriptors = protox::compile(["sidway/v1/router.proto"], ["../../proto"])?;
    let mut builder = tonic_prost_build::configure()
        .btree_map(".")
        .message_attribute(".", "#[derive(serde::Serialize)]");
    for (field, kind) in ENUM_FIELDS {
        let attribute = format!("#[serde(serialize_with = \"crate::as_word::<{kind}, _>\")]");
        builder = builder.field_attribute(format!(".sidway.v1.{field}"), attribute);
    }
    Ok(builder.compile_fds(descriptors)?)
}
