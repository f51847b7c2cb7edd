//! What a URL says: where the servers are, and how to log in.

use redis::{Cmd, ConnectionAddr, IntoConnectionInfo};

use super::endpoint::Endpoint;
use crate::error::ConfigError;

const SENTINEL_PORT: u16 = 26_379;

/// All that a URL says except its addresses. The URLs of one hub must agree on it.
#[derive(PartialEq, Eq)]
pub(super) struct Access {
    pub(super) is_secure: bool,
    pub(super) login: Login,
    /// Present if the addresses are those of Sentinels.
    pub(super) sentinel: Option<SentinelAccess>,
}

#[derive(PartialEq, Eq)]
pub(super) struct SentinelAccess {
    pub(super) primary_name: String,
    pub(super) login: Login,
}

#[derive(PartialEq, Eq)]
pub(super) struct Login {
    user: Option<String>,
    password: Option<String>,
}

impl Login {
    /// The command to send first, if there is one.
    pub(super) fn command(&self) -> Option<Cmd> {
        // A user without a password still logs in, with an empty one. Otherwise the hub would be the default user.
        let password = self.password.as_deref().or(self.user.as_ref().map(|_| ""))?;
        Some(redis::cmd("AUTH").arg(&self.user).arg(password).take())
    }
}

pub(super) fn parse_all(urls: &[String]) -> Result<(Access, Vec<Endpoint>), ConfigError> {
    // No part of a bad URL is repeated, since any part may be a misplaced password.
    let malformed = || {
        let forms = "needs a URL such as redis://:PASSWORD@HOST:6379 or redis+sentinel://:PASSWORD@HOST:26379/NAME";
        ConfigError::new("redis", forms)
    };
    let parsed: Option<(Vec<_>, Vec<_>)> = urls.iter().map(|url| parse(url)).collect();
    let (mut accesses, endpoints) = parsed.ok_or_else(malformed)?;
    let access = accesses.pop().ok_or_else(malformed)?;
    if accesses.iter().any(|other| *other != access) {
        return Err(ConfigError::new("seed", "all URLs must have the same scheme, user, password and primary's name"));
    }
    if access.is_secure && cfg!(not(feature = "tls")) {
        return Err(ConfigError::new("redis", "a rediss URL needs the cargo feature `tls`"));
    }
    Ok((access, endpoints.concat()))
}

fn parse(url: &str) -> Option<(Access, Vec<Endpoint>)> {
    let (scheme, rest) = url.trim().split_once(':')?;
    match scheme.to_ascii_lowercase().strip_suffix("+sentinel") {
        Some(scheme) => parse_sentinels(scheme, rest.strip_prefix("//")?),
        None => parse_server(read(url)?).map(|(access, endpoint)| (access, vec![endpoint])),
    }
}

fn read(url: &str) -> Option<url::Url> {
    let mut url = redis::parse_redis_url(url).filter(|url| url.fragment().is_none())?;
    // Queries are decoded like HTML forms, in which `+` is a space. Generated passwords often hold a `+`.
    let query = url.query().map(|query| query.replace('+', "%2B"));
    url.set_query(query.as_deref());
    Some(url)
}

fn parse_server(mut url: url::Url) -> Option<(Access, Endpoint)> {
    // TLS is this crate's job, and `redis` refuses these schemes unless it has TLS of its own.
    let is_secure = matches!(url.scheme(), "rediss" | "valkeys");
    if is_secure {
        url.set_scheme("redis").ok()?;
    }
    let has_at_in_query = url.query().is_some_and(|query| query.contains('@'));
    let info = url.into_connection_info().ok()?;
    let endpoint = match info.addr() {
        // An unescaped `?` in a password would make a host and a port of the login, and errors name those.
        ConnectionAddr::Tcp(..) if has_at_in_query => return None,
        ConnectionAddr::Tcp(host, port) => Endpoint::Tcp(host.clone(), *port),
        #[cfg(unix)]
        ConnectionAddr::Unix(path) => Endpoint::Unix(path.clone()),
        _ => return None,
    };
    let login = info.redis_settings();
    let login = Login { user: login.username().map(str::to_owned), password: login.password().map(str::to_owned) };
    Some((Access { is_secure, login, sentinel: None }, endpoint))
}

/// Takes `[LOGIN@]HOST[,HOST...]/NAME[/DB][?QUERY]`, and reads each host with the rest as a server's URL.
fn parse_sentinels(scheme: &str, rest: &str) -> Option<(Access, Vec<Endpoint>)> {
    let (authority, path) = rest.split_once('/')?;
    let (name, after_name) = path.split_at(path.find(['/', '?', '#']).unwrap_or(path.len()));
    // With an `@`, the name would be the end of a password that has an unescaped `/`.
    if name.is_empty() || name.contains('@') {
        return None;
    }
    let primary_name = percent_encoding::percent_decode_str(name).decode_utf8().ok()?;
    let (login, hosts) = authority.split_at(authority.rfind('@').map_or(0, |at| at + 1));
    let parse_host = |host| {
        let mut url = read(&format!("{scheme}://{login}{host}{after_name}"))?;
        url.set_port(url.port().or(Some(SENTINEL_PORT))).ok()?;
        let option = |key| url.query_pairs().find(|pair| pair.0 == key).map(|pair| pair.1.into_owned());
        let login = Login { user: option("sentinel_username"), password: option("sentinel_password") };
        let sentinel = Some(SentinelAccess { primary_name: primary_name.to_string(), login });
        parse_server(url).map(|(access, endpoint)| (Access { sentinel, ..access }, endpoint))
    };
    let (mut accesses, endpoints): (Vec<_>, _) = hosts.split(',').map(parse_host).collect::<Option<_>>()?;
    Some((accesses.pop()?, endpoints))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sentinels_may_be_named_in_any_form_of_address() {
        let (access, endpoints) = parse("Rediss+Sentinel://me:a,b%2F@one,[::1]:5,10.0.0.1:6379/my%2Fapp\n").unwrap();
        let endpoints = Vec::from_iter(endpoints.iter().map(Endpoint::to_string));
        assert_eq!(endpoints, ["one:26379", "[::1]:5", "10.0.0.1:6379"]);
        let sentinel = access.sentinel.unwrap();
        assert!(access.is_secure && sentinel.primary_name == "my/app" && sentinel.login.command().is_none());
        assert!(access.login == Login { user: Some("me".into()), password: Some("a,b/".into()) });
    }
}
