//! Reads input from a terminal or a pipe. A secret never comes from a flag, which other users of
//! the machine and the shell's history would see.

use std::io::{BufRead, IsTerminal, Read, Write};

use crate::cli::failure::{Failure, Outcome};

pub(super) fn line(prompt: &str) -> Outcome<String> {
    if std::io::stdin().is_terminal() {
        write!(std::io::stderr(), "{prompt}").ok();
    }
    let mut line = String::new();
    let read = std::io::stdin().lock().take(8192).read_line(&mut line);
    read.map_err(|error| Failure::refused(format!("cannot read standard input: {error}")))?;
    Ok(line
        .trim_start_matches('\u{feff}')
        .trim_end_matches(['\r', '\n'])
        .to_owned())
}

/// Asks whether to go on. Without a terminal there is nobody to ask, and the answer is yes.
pub(super) fn confirm(question: &str) -> Outcome {
    let is_declined = std::io::stdin().is_terminal()
        && !matches!(
            line(&format!("{question} [y/N] "))?.trim(),
            "y" | "Y" | "yes"
        );
    match is_declined {
        true => Err(Failure::refused("nothing was changed")),
        false => Ok(()),
    }
}

pub(super) fn secret(prompt: &str) -> Outcome<String> {
    if std::io::stdin().is_terminal() {
        rpassword::prompt_password(prompt).map_err(Failure::refused)
    } else {
        line("")
    }
}

pub(super) fn new_password() -> Outcome<String> {
    let password = secret("Password: ")?;
    if std::io::stdin().is_terminal() && password != secret("Again: ")? {
        return Err(Failure::refused(
            "the two passwords differ; nothing was changed",
        ));
    }
    Ok(password)
}
