//! The `sidway` binary.

mod clear;
mod client;
mod dataplane;
mod decode;
mod inject;
mod lab;
mod objects;
mod show;
mod table;
mod trace;
mod watch;

use std::io::{self, BufWriter, IsTerminal, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::{Parser, Subcommand};
use sidway_daemon::Config;
use sidway_daemon::document::{Source, printable};
use tracing_subscriber::EnvFilter;

/// A BGP speaker and provider-edge router for SRv6 services.
#[derive(Parser)]
#[command(name = "sidway", version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    api: client::Address,
}

#[derive(Subcommand)]
enum Command {
    /// Run a router in the foreground. SIGHUP reloads its file, and SIGTERM stops it
    Run {
        /// The configuration file
        #[arg(long, value_name = "FILE", default_value = "/etc/sidway/sidway.toml")]
        config: PathBuf,
        /// The folder for saved state and the API socket. It is created if need be
        #[arg(long, value_name = "DIR", default_value = client::DEFAULT_STATE_FOLDER)]
        state_dir: PathBuf,
    },
    /// Run a backend by itself, for a router with `backend = "remote"` to program
    Dataplane(dataplane::Arguments),
    /// Validate a configuration file
    Check { file: PathBuf },
    /// Run a folder of routers and hosts in this process, and check the traffic that it declares
    Lab(lab::Arguments),
    /// Show what a running router knows
    Show(show::Arguments),
    /// Show what would happen to a packet, and why
    Trace(trace::Arguments),
    /// Follow a running router's neighbors, routes or FIB
    Watch(watch::Arguments),
    #[command(flatten)]
    Objects(objects::Command),
    #[command(flatten)]
    Inject(inject::Command),
    /// Reset a neighbor's session, or exchange its routes again
    Clear(clear::Arguments),
    /// Decode BGP messages from a capture, raw bytes or hex text
    Decode(decode::Arguments),
}

fn main() -> ExitCode {
    let arguments = Arguments::parse();
    let mut out = BufWriter::new(io::stdout().lock());
    let outcome = execute(arguments, &mut out).and_then(|code| Ok(out.flush().map(|()| code)?));
    outcome.unwrap_or_else(|error| {
        // Whoever closes the pipe has read all that they wanted.
        if error
            .downcast_ref::<io::Error>()
            .is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
        {
            return ExitCode::SUCCESS;
        }
        let _ = out.flush();
        // A fault in a file comes with its own heading and several lines.
        let text = format!("{error:#}");
        let text = format!("error: {}", text.strip_prefix("error: ").unwrap_or(&text));
        let _ = text.lines().try_for_each(|line| writeln!(io::stderr(), "{}", printable(line)));
        if error.is::<client::WrongCall>() { ExitCode::from(2) } else { ExitCode::FAILURE }
    })
}

fn execute(Arguments { command, api }: Arguments, out: &mut impl Write) -> Result<ExitCode> {
    let client_runtime = || tokio::runtime::Builder::new_current_thread().enable_all().build();
    match command {
        Command::Run { config, state_dir } => {
            start_logging("info");
            tokio::runtime::Runtime::new()?.block_on(sidway_daemon::run(&config, &state_dir))?;
        }
        Command::Dataplane(arguments) => {
            start_logging("info");
            tokio::runtime::Runtime::new()?.block_on(dataplane::run(arguments))?;
        }
        Command::Check { file } => {
            let source = Source::read(&file)?;
            if let Some(warnings) = source.warn(&Config::parse(&source)?.doubts()) {
                writeln!(io::stderr(), "{warnings}\n")?;
            }
            writeln!(out, "{} is valid", printable(&file.display().to_string()))?;
        }
        Command::Lab(arguments) => {
            start_logging("off");
            return client_runtime()?.block_on(lab::run(arguments, out));
        }
        Command::Decode(arguments) => decode::run(&arguments, out)?,
        Command::Show(arguments) => client_runtime()?.block_on(show::run(arguments, &api, out))?,
        Command::Trace(arguments) => {
            return client_runtime()?.block_on(trace::run(arguments, &api, out));
        }
        Command::Watch(arguments) => {
            client_runtime()?.block_on(watch::run(arguments, &api, out))?
        }
        Command::Objects(command) => {
            client_runtime()?.block_on(objects::run(command, &api, out))?
        }
        Command::Inject(command) => client_runtime()?.block_on(inject::run(command, &api))?,
        Command::Clear(arguments) => client_runtime()?.block_on(clear::run(arguments, &api))?,
    }
    Ok(ExitCode::SUCCESS)
}

/// `SIDWAY_LOG` overrides the level.
fn start_logging(level: &str) {
    let wanted = std::env::var("SIDWAY_LOG").unwrap_or_else(|_| level.to_owned());
    // The netlink crates warn of every attribute that is newer than they are, and HTTP/2 logs
    // every frame.
    let quiet = "netlink_packet_route=error,netlink_proto=error,h2=warn,hyper=warn";
    let filter = EnvFilter::new(format!("{wanted},{quiet}"));
    let colour = io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none();
    let logs = tracing_subscriber::fmt().with_env_filter(filter).with_writer(io::stderr);
    logs.with_ansi(colour).with_target(false).log_internal_errors(false).init();
}
