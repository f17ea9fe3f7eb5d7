//! IP address rules: special-use ranges, the caller's address, and rate limit keys.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::{IpNet, Ipv4Net, Ipv6Net};

const fn v4(a: u8, b: u8, c: u8, prefix: u8) -> Ipv4Net {
    Ipv4Net::new_assert(Ipv4Addr::new(a, b, c, 0), prefix)
}

const fn v6(a: u16, b: u16, prefix: u8) -> Ipv6Net {
    Ipv6Net::new_assert(Ipv6Addr::new(a, b, 0, 0, 0, 0, 0, 0), prefix)
}

/// The special-use IPv4 ranges (RFC 6890 §2.2.2), and multicast.
const SPECIAL_V4: [Ipv4Net; 14] = [
    v4(0, 0, 0, 8),
    v4(10, 0, 0, 8),
    v4(100, 64, 0, 10),
    v4(127, 0, 0, 8),
    v4(169, 254, 0, 16),
    v4(172, 16, 0, 12),
    v4(192, 0, 0, 24),
    v4(192, 0, 2, 24),
    v4(192, 88, 99, 24),
    v4(192, 168, 0, 16),
    v4(198, 18, 0, 15),
    v4(198, 51, 100, 24),
    v4(203, 0, 113, 24),
    v4(224, 0, 0, 3),
];

const GLOBAL_UNICAST_V6: Ipv6Net = v6(0x2000, 0, 3);

/// The parts of global unicast that RFC 6890 §2.2.3 and RFC 9637 set aside.
const SPECIAL_V6: [Ipv6Net; 4] = [
    v6(0x2001, 0, 23),
    v6(0x2001, 0xdb8, 32),
    v6(0x2002, 0, 16),
    v6(0x3fff, 0, 20),
];

pub(crate) fn is_special_use(address: IpAddr) -> bool {
    match address.to_canonical() {
        IpAddr::V4(address) => SPECIAL_V4.iter().any(|network| network.contains(&address)),
        IpAddr::V6(address) => {
            !GLOBAL_UNICAST_V6.contains(&address)
                || SPECIAL_V6.iter().any(|network| network.contains(&address))
        }
    }
}

pub(crate) fn is_listed(networks: &[IpNet], address: IpAddr) -> bool {
    networks
        .iter()
        .any(|network| network.contains(&address.to_canonical()))
}

/// The caller's address: the last hop of `X-Forwarded-For` that a trusted proxy reported.
pub(crate) fn caller_address(
    peer: IpAddr,
    forwarded_for: &str,
    trusted_proxies: &[IpNet],
) -> IpAddr {
    let mut caller = peer;
    for hop in forwarded_for.rsplit(',').map(str::trim) {
        let with_port = || hop.parse().map(|socket: std::net::SocketAddr| socket.ip());
        match hop.parse().or_else(|_| with_port()) {
            Ok(address) if is_listed(trusted_proxies, caller) => caller = address,
            _ => break,
        }
    }
    caller.to_canonical()
}

/// Returns the rate limit key for an address. IPv6 is grouped by /64, since one customer holds a
/// whole /64.
pub(crate) fn caller_key(address: IpAddr) -> String {
    match address.to_canonical() {
        IpAddr::V4(address) => address.to_string(),
        IpAddr::V6(address) => Ipv6Net::new_assert(address, 64).trunc().to_string(),
    }
}

/// Who chose a URL that the server is asked to fetch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum ChosenBy {
    ServerAdmin,
    #[serde(rename = "stranger")]
    Untrusted,
}

#[derive(Clone, Debug)]
pub(crate) struct OutboundPolicy {
    pub(crate) allow_networks: Vec<IpNet>,
    pub(crate) issuer_is_loopback: bool,
}

impl OutboundPolicy {
    pub(crate) fn permits(&self, address: IpAddr, https: bool, chosen_by: ChosenBy) -> bool {
        let local_development = self.issuer_is_loopback && address.to_canonical().is_loopback();
        let opened = is_listed(&self.allow_networks, address)
            && (chosen_by == ChosenBy::ServerAdmin || local_development);
        opened || (https && !is_special_use(address))
    }

    /// Whether there is any address that plain http may go to.
    pub(crate) fn may_permit_http(&self, chosen_by: ChosenBy) -> bool {
        !self.allow_networks.is_empty()
            && (chosen_by == ChosenBy::ServerAdmin || self.issuer_is_loopback)
    }
}

/// Returns the URL's host if it is an IP address literal.
pub(crate) fn literal_address(url: &url::Url) -> Option<IpAddr> {
    match url.host()? {
        url::Host::Ipv4(address) => Some(address.into()),
        url::Host::Ipv6(address) => Some(address.into()),
        url::Host::Domain(_) => None,
    }
}
