//! The commands that call the admin API. Each file defines a few of them, with their flags and
//! handlers.

mod access;
mod applications;
mod badges;
mod credentials;
mod input;
mod kinds;
mod people;
mod prompt;
mod reports;
mod services;
mod session;
mod words;

use clap::{Args, Subcommand};

use self::session::Session;
use super::api::Connection;
use super::failure::Outcome;

#[derive(Subcommand)]
pub(super) enum Command {
    /// People who sign in
    User(Noun<people::User>),
    /// Groups of users and services
    Group(Noun<access::Group>),
    /// Who may use which resource and tool
    Access(Noun<access::Access>),
    /// The MCP servers and APIs that tokens are for
    Resource(Noun<applications::Resource>),
    /// Applications that ask for tokens
    Client(Noun<applications::Client>),
    /// All the clients that chose the same name
    Application(Noun<access::Application>),
    /// Initial access tokens, for protected registration
    Token(Noun<credentials::Token>),
    /// Keys for agents that cannot open a browser
    ApiKey(Noun<credentials::ApiKey>),
    /// Which agents can act as whom
    Grant(Noun<people::Grant>),
    /// Organizations
    Tenant(Noun<people::Tenant>),
    /// Your own agents and MCP servers
    Service(Noun<services::Service>),
    /// External providers at which services get their clients
    #[command(visible_alias = "provider")]
    Idp(Noun<services::Idp>),
    /// Signed statements of what a service is
    Badge(Noun<badges::Badge>),
    /// Allow, verify or block clients with metadata documents
    DocumentRule(Noun<applications::DocumentRule>),
    /// Named tokens for the admin API
    AdminToken(Noun<credentials::AdminToken>),
    /// Signing keys
    Key(Noun<credentials::Key>),
    /// The resource servers that follow revocations
    Subscriber(Noun<reports::Subscriber>),
    /// The Shared Signals streams that resources have created
    SignalStream(Noun<applications::SignalStream>),
    /// Who did what
    Audit(Noun<reports::Audit>),
    /// Why a registration, an authorization or a token request failed
    Refusal(Noun<reports::Refusal>),
}

impl Command {
    pub(super) async fn run(self) -> Outcome {
        match self {
            Self::User(noun) => noun.run(people::user).await,
            Self::Group(noun) => noun.run(access::group).await,
            Self::Access(noun) => noun.run(access::access).await,
            Self::Application(noun) => noun.run(access::application).await,
            Self::Resource(noun) => noun.run(applications::resource).await,
            Self::Client(noun) => noun.run(applications::client).await,
            Self::Token(noun) => noun.run(credentials::token).await,
            Self::ApiKey(noun) => noun.run(credentials::api_key).await,
            Self::Grant(noun) => noun.run(people::grant).await,
            Self::Tenant(noun) => noun.run(people::tenant).await,
            Self::Service(noun) => noun.run(services::service).await,
            Self::Idp(noun) => noun.run(services::idp).await,
            Self::Badge(noun) => noun.run(badges::badge).await,
            Self::DocumentRule(noun) => noun.run(applications::document_rule).await,
            Self::AdminToken(noun) => noun.run(credentials::admin_token).await,
            Self::Key(noun) => noun.run(credentials::key).await,
            Self::Subscriber(noun) => noun.run(reports::subscriber).await,
            Self::SignalStream(noun) => noun.run(applications::signal_stream).await,
            Self::Audit(noun) => noun.run(reports::audit).await,
            Self::Refusal(noun) => noun.run(reports::refusal).await,
        }
    }
}

#[derive(Args)]
pub(super) struct Noun<V: Subcommand> {
    #[command(subcommand)]
    verb: V,
    #[command(flatten)]
    connection: Connection,
}

impl<V: Subcommand> Noun<V> {
    async fn run(self, action: impl AsyncFnOnce(Session, V) -> Outcome) -> Outcome {
        action(Session::open(&self.connection)?, self.verb).await
    }
}
