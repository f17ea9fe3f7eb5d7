//! The commands that work on the database itself.

use std::path::PathBuf;

use indicatif::{ProgressBar, ProgressStyle};

use super::failure::{Failure, Outcome};
use super::output::{note, say};
use super::run;
use crate::Clock;
use crate::backup::restore::Mode;
use crate::backup::{self, Progress};
use crate::protocol::text::date;
use crate::settings::{Flags, LogFormat, LogLevel, Settings, environment_secret};

#[derive(clap::Args)]
pub(super) struct Backup {
    file: PathBuf,
    /// Replace the file if it exists
    #[arg(long, alias = "force")]
    overwrite: bool,
    #[command(flatten)]
    server: Flags,
}

#[derive(clap::Args)]
pub(super) struct Restore {
    file: PathBuf,
    /// What happens to the grants, API keys and sessions in the backup
    #[arg(long, value_enum)]
    mode: Option<Mode>,
    /// Replace the database's contents, if it has been used
    #[arg(long, alias = "force")]
    overwrite: bool,
    #[command(flatten)]
    server: Flags,
}

/// Loads the settings. Also starts logging, since the store logs why the database failed.
fn settings(flags: &Flags) -> Outcome<Settings> {
    run::start_logging(LogLevel::Error, LogFormat::Text);
    Ok(Settings::load(flags)?)
}

/// Reports progress as a bar on a terminal, and otherwise as a line for every 10%.
fn progress(doing: &'static str) -> Progress {
    let style = ProgressStyle::with_template("{msg} {wide_bar} {percent}%")
        .unwrap_or_else(|_| ProgressStyle::default_bar());
    let bar = ProgressBar::new(10).with_style(style).with_message(doing);
    Box::new(move |done, total| {
        let tenths = |done: u64| done * 10 / total.max(1);
        if bar.is_hidden() && tenths(done) > tenths(bar.position()) {
            note(format_args!("{doing}: {}%", tenths(done) * 10));
        }
        bar.set_length(total);
        bar.set_position(done);
    })
}

pub(super) async fn backup(
    Backup {
        file,
        overwrite,
        server,
    }: Backup,
) -> Outcome {
    let rows = backup::create::write(
        &settings(&server)?,
        &file,
        overwrite,
        Clock::system().timestamp(),
        progress("Backing up"),
    )
    .await?;
    say(format_args!(
        "Wrote {rows} rows to {}. It can be restored only with the master key, which is not in it.",
        file.display()
    ));
    Ok(())
}

pub(super) async fn restore(
    Restore {
        file,
        mode,
        overwrite,
        server,
    }: Restore,
) -> Outcome {
    let mode = mode.ok_or_else(|| {
        Failure::refused(
            "a restore brings back whatever was revoked since the backup. Say what you want:\n  \
             --mode move       keeps grants, API keys and sessions; for a backup taken after the \
             servers stopped\n  \
             --mode recovery   ends them all, and replaces the signing keys; everyone signs in \
             again",
        )
    })?;
    let (rows, made_at) = backup::restore::read(
        &settings(&server)?,
        &file,
        mode,
        overwrite,
        Clock::system().timestamp(),
        progress("Restoring"),
    )
    .await?;
    say(format_args!(
        "Restored {rows} rows, as they were at {}.",
        date(made_at)
    ));
    say(match mode {
        Mode::Move => {
            "Grants, API keys and sessions were kept, so any that were revoked since then work \
             again."
        }
        Mode::Recovery => {
            "Every grant, API key, session and token is ended, and the next start makes new \
             signing keys."
        }
    });
    say(
        "Passwords, secrets, admin tokens, badges and disabled accounts are as they were then. \
         Repeat any change to those.",
    );
    Ok(())
}

pub(super) async fn change_master_key(server: &Flags) -> Outcome {
    let in_file = backup::master_key::change(
        &settings(server)?,
        environment_secret("HALLPASS_NEW_MASTER_KEY")?,
        Clock::system().timestamp(),
    )
    .await?;
    let next = if in_file {
        "master.key in the data directory holds the new one"
    } else {
        "start every node with the new one as HALLPASS_MASTER_KEY"
    };
    say(format_args!(
        "The master key is changed; {next}. Earlier backups still need the old one, so make a new \
         backup."
    ));
    Ok(())
}
