//! `sidway decode`: messages go to standard output, and damage to standard error.

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::PathBuf;

use anyhow::{Context, Result, anyhow, bail};
use sidway_daemon::document::decode_text;
use sidway_decode::{Error, Event, Options, Summary};

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// A pcap or pcapng capture, raw bytes or hex text; `-` is standard input
    file: PathBuf,
    /// Print one JSON object a line for each message
    #[arg(long)]
    json: bool,
    /// Expect path identifiers (ADD-PATH) where no OPEN says so
    #[arg(long)]
    add_path: bool,
}

pub(crate) fn run(arguments: &Arguments, out: &mut impl Write) -> Result<()> {
    let Arguments { file, json, add_path } = arguments;
    let (name, input, live): (_, Box<dyn Read>, _) = if file.as_os_str() == "-" {
        ("standard input".to_owned(), Box::new(io::stdin().lock()), true)
    } else {
        let name = file.display().to_string();
        let input = File::open(file).with_context(|| format!("cannot read {name}"))?;
        (name, Box::new(input), !file.is_file())
    };
    let options = Options { add_path: *add_path, decode_text };
    let outcome = sidway_decode::decode(input, options, |event| {
        let (level, place, text) = match event {
            Event::Message(message) => {
                if *json {
                    writeln!(out, "{}", message.json())
                } else {
                    writeln!(out, "{message}")
                }?;
                return if live { out.flush() } else { Ok(()) };
            }
            Event::Broken(place, cause) => ("error", place, cause),
            Event::Note(place, text) => ("note", place, text),
        };
        // On a terminal, the line belongs between the messages around it.
        out.flush()?;
        let _ = writeln!(io::stderr(), "{level}: {place}: {text}");
        Ok(())
    });
    match outcome {
        Ok(summary) => judge(&summary).context(name),
        Err(Error::Output(error)) => Err(error.into()),
        Err(error) => Err(anyhow!(error).context(name)),
    }
}

fn judge(summary: &Summary) -> Result<()> {
    let Summary { messages, problems, packets, snapped, unknown_link } = *summary;
    let count = |number, noun| format!("{number} {noun}{}", if number == 1 { "" } else { "s" });
    if messages > 0 {
        if problems > 0 {
            bail!("{} decoded, with {}", count(messages, "message"), count(problems, "problem"));
        }
        return Ok(());
    }
    let mut cause = format!("no {}BGP message was found", if problems > 0 { "valid " } else { "" });
    if packets > 0 {
        cause += &format!(" in {}", count(packets, "packet"));
    }
    if let Some(link) = unknown_link {
        cause += &format!("; link type {link} is not supported");
    }
    if snapped > 0 {
        cause += &format!("; the capture cut {snapped} short, so take it again with `-s 0`");
    }
    bail!(cause)
}
