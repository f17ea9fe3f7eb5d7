//! The subcommands and flags that several admin commands share.

use std::str::FromStr;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Args, Subcommand};
use strum::VariantNames;

use crate::protocol::scope::Scopes;
use crate::protocol::time::Seconds;
use crate::settings::HumanDuration;

#[derive(Subcommand)]
pub(in crate::cli) enum Browse {
    /// List them, newest first
    List(Listing),
    /// Show one, by its id or its name
    #[command(alias = "get")]
    Show { which: String },
}

#[derive(Subcommand)]
pub(in crate::cli) enum Common {
    #[command(flatten)]
    Browse(Browse),
    /// Change fields of one, such as disabled=true or scopes='["mcp", "api"]'
    Set {
        which: String,
        #[arg(value_name = "MEMBER=VALUE", value_parser = pair, required = true)]
        fields: Vec<(String, String)>,
    },
    /// Delete one, and revoke what depends on it
    #[command(alias = "delete")]
    Remove { which: String },
}

#[derive(Args)]
pub(in crate::cli) struct Listing {
    /// The admin API's filters, such as search=ali or tenant=default
    #[arg(value_name = "FILTER=VALUE", value_parser = pair)]
    pub(super) filters: Vec<(String, String)>,
    /// The maximum number to list
    #[arg(long, default_value_t = 1000)]
    pub(super) limit: usize,
}

/// The flags that set what a token without a user may access.
#[derive(Args)]
pub(in crate::cli) struct MachineAccessArgs {
    /// A resource that it may access without asking a user
    #[arg(long = "resource", value_name = "URI")]
    pub(super) resources: Vec<String>,
    /// The scopes that it may have there, separated by spaces
    #[arg(long)]
    pub(super) scope: Option<String>,
    #[arg(long)]
    pub(super) tenant: Option<String>,
}

impl MachineAccessArgs {
    pub(super) fn scopes(&self) -> Option<Scopes> {
        self.scope.as_deref().map(Scopes::parse)
    }
}

/// Parses one of an enum's names, and lists them in the help.
pub(super) fn one_of<T>() -> impl TypedValueParser<Value = T>
where
    T: VariantNames + FromStr<Err = strum::ParseError> + Clone + Send + Sync + 'static,
{
    PossibleValuesParser::new(T::VARIANTS).try_map(|name| name.parse())
}

pub(super) fn pair(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=')
        .map(|(name, value)| (name.to_owned(), value.to_owned()))
        .ok_or("write it as NAME=VALUE")
}

pub(super) fn seconds(duration: Option<HumanDuration>) -> Option<Seconds> {
    duration.map(|duration| duration.0)
}
