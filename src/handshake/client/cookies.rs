//! The cookies that redirects set (RFC 6265), kept for one opening and sent only to the origin that set them.

use std::time::SystemTime;

use http::header::{COOKIE, SET_COOKIE};
use http::{HeaderMap, HeaderValue};

use super::endpoint::Endpoint;

/// Each cookie with the URL that set it. They come from at most `max_redirects` responses, which bounds their size.
#[derive(Default)]
pub(crate) struct Cookies(Vec<(Endpoint, Cookie)>);

struct Cookie {
    name: Vec<u8>,
    /// `None` is a deletion, which is kept so that it also removes the application's cookie of that name.
    value: Option<Vec<u8>>,
    path: Vec<u8>,
    secure: bool,
}

impl Cookies {
    pub(crate) fn store(&mut self, from: &Endpoint, response: &HeaderMap) {
        let cookies = response.get_all(SET_COOKIE).iter().filter_map(|field| Cookie::parse(field.as_bytes()));
        for cookie in cookies.filter(|cookie| from.is_secure() || !cookie.secure) {
            self.0.retain(|(origin, old)| {
                !(origin.same_origin(from) && old.name == cookie.name && old.path == cookie.path)
            });
            self.0.push((from.clone(), cookie));
        }
    }

    /// Merges the cookies for `to` with those of the application, which they replace where the names are the same.
    pub(crate) fn add_to(&self, request: &mut HeaderMap, to: &Endpoint) {
        let stored = self.0.iter().filter(|(origin, cookie)| origin.same_origin(to) && cookie.covers(to.path()));
        let mut stored: Vec<_> = stored.map(|(_, cookie)| cookie).collect();
        if stored.is_empty() {
            return;
        }
        stored.sort_by_key(|cookie| std::cmp::Reverse(cookie.path.len()));
        let given = request.get_all(COOKIE).iter().flat_map(|field| field.as_bytes().split(|&byte| byte == b';'));
        let pairs: Vec<_> = given
            .map(<[u8]>::trim_ascii)
            .filter(|pair| !pair.is_empty() && stored.iter().all(|cookie| cookie.name != split_pair(pair).0))
            .map(<[u8]>::to_vec)
            .chain(stored.iter().filter_map(|cookie| Some([&cookie.name, &b"="[..], cookie.value.as_ref()?].concat())))
            .collect();
        request.remove(COOKIE);
        if !pairs.is_empty() {
            let mut field = HeaderValue::try_from(pairs.join(&b"; "[..])).expect("the parts come from header values");
            field.set_sensitive(true);
            request.insert(COOKIE, field);
        }
    }
}

impl Cookie {
    fn parse(field: &[u8]) -> Option<Self> {
        let mut parts = field.split(|&byte| byte == b';');
        let (name, value) = split_pair(parts.next().filter(|pair| pair.contains(&b'='))?);
        let (mut path, mut secure, mut max_age, mut expires) = (&b"/"[..], false, None, None);
        for (attribute, value) in parts.map(split_pair) {
            let text = str::from_utf8(value).unwrap_or_default();
            match &attribute.to_ascii_lowercase()[..] {
                b"path" if value.starts_with(b"/") => path = value,
                b"secure" => secure = true,
                b"max-age" => max_age = text.parse::<i64>().ok().or(max_age),
                b"expires" => expires = parse_date(text).or(expires),
                _ => {}
            }
        }
        let is_live = max_age.map_or_else(|| expires.is_none_or(|date| date > SystemTime::now()), |age| age > 0);
        let value = is_live.then(|| value.to_vec());
        (!name.is_empty()).then(|| Self { name: name.to_vec(), value, path: path.to_vec(), secure })
    }

    fn covers(&self, path: &str) -> bool {
        let rest = path.as_bytes().strip_prefix(&self.path[..]);
        rest.is_some_and(|rest| matches!(rest, [] | [b'/', ..]) || self.path.ends_with(b"/"))
    }
}

fn split_pair(pair: &[u8]) -> (&[u8], &[u8]) {
    let mut halves = pair.splitn(2, |&byte| byte == b'=').map(<[u8]>::trim_ascii);
    (halves.next().unwrap_or_default(), halves.next().unwrap_or_default())
}

/// Many frameworks write `01-Jan-1970`, which is none of HTTP's forms.
fn parse_date(text: &str) -> Option<SystemTime> {
    httpdate::parse_http_date(text).or_else(|_| httpdate::parse_http_date(&text.replace('-', " "))).ok()
}
