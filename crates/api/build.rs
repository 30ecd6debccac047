//! Compiles `proto/` with protox, so that no protoc is needed, and has serde see the messages as
//! people would write them.

use std::error::Error;
use std::path::{Path, PathBuf};

use prost::Message;
use protox::prost_reflect::{DescriptorPool, Kind};

const SERVICES: [&str; 4] = ["router", "config", "injection", "watch"];
/// Its messages are read and written with the configuration file's keys.
const OBJECTS: &str = "sidway/v1/objects.proto";

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=../../proto");
    let out = PathBuf::from(std::env::var("OUT_DIR")?);
    management(&out)?;
    dataplane(&out.join("dataplane"))
}

/// Only programs read its messages, so they need no serde.
fn dataplane(out: &Path) -> Result<(), Box<dyn Error>> {
    let files = protox::compile(["sidway/v1/dataplane.proto"], ["../../proto"])?;
    std::fs::create_dir_all(out)?;
    std::fs::write(out.join("descriptors.bin"), files.encode_to_vec())?;
    Ok(tonic_prost_build::configure().btree_map(".").out_dir(out).compile_fds(files)?)
}

fn management(out: &Path) -> Result<(), Box<dyn Error>> {
    let files =
        protox::compile(SERVICES.map(|name| format!("sidway/v1/{name}.proto")), ["../../proto"])?;
    std::fs::write(out.join("descriptors.bin"), files.encode_to_vec())?;

    let mut builder = tonic_prost_build::configure()
        .btree_map(".")
        // A list of a million other routes should not have room for them in each.
        .boxed(".sidway.v1.Route.evpn_key")
        .boxed(".sidway.v1.Route.evpn")
        .boxed(".sidway.v1.RouteChange.evpn_key")
        .boxed(".sidway.v1.RouteKey.evpn")
        .boxed(".sidway.v1.InjectedRoute.evpn")
        .message_attribute(".", "#[derive(serde::Serialize)]")
        .enum_attribute(
            "Object.kind",
            "#[derive(serde::Serialize, serde::Deserialize)] #[serde(rename_all = \"kebab-case\")]",
        )
        .enum_attribute("Change.operation", "#[derive(serde::Serialize)]")
        .enum_attribute("Object.kind", "#[allow(clippy::large_enum_variant)]")
        .enum_attribute("Change.operation", "#[allow(clippy::large_enum_variant)]")
        .field_attribute("SrPolicyConfig.candidate_paths", "#[serde(rename = \"candidate-path\")]")
        .field_attribute("CandidatePathConfig.segment_lists", "#[serde(rename = \"segment-list\")]")
        .field_attribute("BridgeConfig.static_macs", "#[serde(rename = \"static-mac\")]")
        .field_attribute("InterfaceConfig.vlans", "#[serde(rename = \"vlan\")]")
        .field_attribute("FilterConfig.rules", "#[serde(rename = \"rule\")]");
    for message in DescriptorPool::from_file_descriptor_set(files.clone())?.all_messages() {
        let (name, is_object) = (message.name(), message.parent_file().name() == OBJECTS);
        let is_wrapper = matches!(name, "Object" | "TextList");
        if is_object {
            let style = if is_wrapper {
                "transparent"
            } else {
                "default, deny_unknown_fields, rename_all = \"kebab-case\""
            };
            builder = builder.message_attribute(
                name,
                format!("#[derive(serde::Deserialize)] #[serde({style})]"),
            );
        }
        for field in message.fields().filter(|_| !is_wrapper) {
            let mut options = Vec::new();
            if let Kind::Enum(kind) = field.kind() {
                options.push(format!("serialize_with = \"crate::as_word::<{}, _>\"", kind.name()));
                options.extend(is_object.then(|| {
                    format!("deserialize_with = \"crate::from_word::<{}, _>\"", kind.name())
                }));
            }
            options
                .extend(is_object.then(|| "skip_serializing_if = \"crate::is_unset\"".to_owned()));
            if !options.is_empty() {
                builder = builder.field_attribute(
                    format!(".{}", field.full_name()),
                    format!("#[serde({})]", options.join(", ")),
                );
            }
        }
    }
    Ok(builder.compile_fds(files)?)
}
