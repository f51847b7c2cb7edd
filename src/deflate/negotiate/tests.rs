use http::header::SEC_WEBSOCKET_EXTENSIONS;

use super::*;
use crate::error::ExtensionError::*;

/// Parameter lists that are wrong in an offer and in a response alike.
const BAD_PARAMETERS: &[(&str, ExtensionError)] = &[
    ("level=9", UnknownParameter),
    ("server_no_context_takeover=10", InvalidValue("server_no_context_takeover")),
    ("client_no_context_takeover=true", InvalidValue("client_no_context_takeover")),
    ("server_max_window_bits", InvalidValue("server_max_window_bits")),
    ("server_max_window_bits=7", InvalidValue("server_max_window_bits")),
    ("server_max_window_bits=16", InvalidValue("server_max_window_bits")),
    ("server_max_window_bits=09", InvalidValue("server_max_window_bits")),
    ("client_max_window_bits=+9", InvalidValue("client_max_window_bits")),
    ("client_max_window_bits=010", InvalidValue("client_max_window_bits")),
    ("client_max_window_bits=266", InvalidValue("client_max_window_bits")),
    ("server_no_context_takeover; server_no_context_takeover", RepeatedParameter("server_no_context_takeover")),
    ("client_no_context_takeover; CLIENT_NO_CONTEXT_TAKEOVER", RepeatedParameter("client_no_context_takeover")),
    ("server_max_window_bits=9; server_max_window_bits=9", RepeatedParameter("server_max_window_bits")),
    ("client_max_window_bits; client_max_window_bits=9", RepeatedParameter("client_max_window_bits")),
    ("", Malformed),
    ("; server_no_context_takeover", Malformed),
    ("=10", Malformed),
    ("server_max_window_bits=", Malformed),
    ("server_max_window_bits=1 0", Malformed),
    ("server_max_window_bits=10=10", Malformed),
    (r#"server_max_window_bits="""#, Malformed),
    (r#"server_max_window_bits=" 10""#, Malformed),
    (r#"server_max_window_bits="10"0"#, Malformed),
    ("server_max_window_bits=1\u{e9}", Malformed),
];

/// One header field for each line of `text`.
fn headers(text: &str) -> HeaderMap {
    text.lines().map(|line| (SEC_WEBSOCKET_EXTENSIONS, HeaderValue::from_bytes(line.as_bytes()).unwrap())).collect()
}

fn answered(settings: &Deflate, offer: &str) -> Option<String> {
    answer(settings, &headers(offer)).map(|(_, value)| value.to_str().unwrap().to_owned())
}

/// Window bits and takeover, for sending and then for receiving.
fn terms(agreed: Agreed) -> [(u8, bool); 2] {
    [(agreed.send_window_bits, agreed.send_takeover), (agreed.receive_window_bits, agreed.receive_takeover)]
}

fn confirmed(settings: &Deflate, response: &str) -> Result<Option<[(u8, bool); 2]>, ExtensionError> {
    Ok(confirm(settings, &headers(response))?.map(terms))
}

#[test]
fn offers_state_the_settings_in_order_of_preference() {
    let narrow = Deflate::new().send_window_bits(9).receive_window_bits(10);
    let settings = narrow.no_send_context_takeover().no_receive_context_takeover().or(Deflate::new());
    assert_eq!(
        offer(&settings),
        "permessage-deflate; server_no_context_takeover; client_no_context_takeover; server_max_window_bits=10; \
         client_max_window_bits=9, permessage-deflate; client_max_window_bits"
    );
}

#[test]
fn every_spelling_of_the_grammar_is_read() {
    for offer in [
        "permessage-deflate;server_max_window_bits=10",
        "permessage-deflate \t; \tserver_max_window_bits = 10 ",
        "PerMessage-Deflate; Server_Max_Window_Bits=10",
        r#"permessage-deflate; server_max_window_bits="10""#,
        r#"permessage-deflate; server_max_window_bits="\1\0""#,
        ", ,permessage-deflate; server_max_window_bits=10,,",
        "mux; max-channels=4; flow-control, permessage-deflate; server_max_window_bits=10",
        "x-webkit-deflate-frame\n\npermessage-deflate; server_max_window_bits=10\npermessage-deflate",
    ] {
        let expected = "permessage-deflate; server_max_window_bits=10";
        assert_eq!(answered(&Deflate::new(), offer).as_deref(), Some(expected), "{offer}");
    }
}

#[test]
fn without_a_usable_offer_there_is_no_header() {
    for offer in [
        "",
        " , ",
        "x-webkit-deflate-frame",
        "permessage-deflate2",
        r#""permessage-deflate""#,
        r#"other; note="a, permessage-deflate, b""#,
        r#"other; note="a\", permessage-deflate, b""#,
        r#"permessage-deflate; server_max_window_bits="10"#,
        r#"permessage-deflate; server_max_window_bits="10\""#,
    ] {
        assert_eq!(answered(&Deflate::new(), offer), None, "{offer}");
    }
}

#[test]
fn server_declines_a_bad_offer_and_takes_the_next() {
    for (parameters, _) in BAD_PARAMETERS {
        let bad = format!("permessage-deflate; {parameters}");
        assert_eq!(answered(&Deflate::new(), &bad), None, "{bad}");
        let answer = answered(&Deflate::new(), &format!("{bad}, permessage-deflate; server_max_window_bits=11"));
        assert_eq!(answer.as_deref(), Some("permessage-deflate; server_max_window_bits=11"), "{bad}");
    }
}

#[test]
fn server_imposes_nothing_on_a_bare_offer() {
    let (agreed, header) = answer(&Deflate::new().receive_window_bits(9), &headers("permessage-deflate")).unwrap();
    assert_eq!(header, "permessage-deflate");
    assert_eq!(terms(agreed), [(15, true), (15, true)]);
}

#[test]
fn server_honours_every_window_asked_of_it() {
    for bits in 8..=15 {
        let offer = format!("permessage-deflate; server_max_window_bits={bits}");
        let (agreed, header) = answer(&Deflate::new(), &headers(&offer)).unwrap();
        assert_eq!((agreed.send_window_bits, header.to_str().unwrap()), (bits, offer.as_str()));
    }
}

#[test]
fn server_narrows_the_window_of_a_client_that_lets_it() {
    for (settings, hint, expected) in [
        (Deflate::new(), "", "; client_max_window_bits=12"),
        (Deflate::new(), "=15", "; client_max_window_bits=12"),
        (Deflate::new(), "=8", "; client_max_window_bits=8"),
        (Deflate::new().receive_window_bits(15), "", ""),
    ] {
        let answer = answered(&settings, &format!("permessage-deflate; client_max_window_bits{hint}"));
        assert_eq!(answer, Some(format!("permessage-deflate{expected}")));
    }
}

#[test]
fn server_gives_up_takeover_when_asked_or_set_to() {
    let both = "permessage-deflate; server_no_context_takeover; client_no_context_takeover";
    let stateless = Deflate::new().no_send_context_takeover().no_receive_context_takeover();
    for (settings, offer) in [(Deflate::new(), both), (stateless, "permessage-deflate")] {
        let (agreed, header) = answer(&settings, &headers(offer)).unwrap();
        assert_eq!(header, both);
        assert_eq!(terms(agreed), [(15, false), (15, false)]);
    }
}

#[test]
fn client_carries_on_when_declined() {
    assert_eq!(confirmed(&Deflate::new(), ""), Ok(None));
    assert_eq!(confirmed(&Deflate::new(), " "), Ok(None));
}

#[test]
fn client_fails_on_bad_parameters() {
    let valueless = ("client_max_window_bits", InvalidValue("client_max_window_bits"));
    for (parameters, error) in BAD_PARAMETERS.iter().chain([&valueless]) {
        let response = format!("permessage-deflate; {parameters}");
        assert_eq!(confirmed(&Deflate::new(), &response), Err(*error), "{response}");
    }
}

#[test]
fn client_fails_on_any_other_or_second_extension() {
    for (response, error) in [
        ("permessage-bzip2", NotOffered),
        ("permessage-deflate, x-webkit-deflate-frame", NotOffered),
        ("permessage-deflate, permessage-deflate", RepeatedExtension),
        ("permessage-deflate\npermessage-deflate", RepeatedExtension),
    ] {
        assert_eq!(confirmed(&Deflate::new(), response), Err(error), "{response}");
    }
}

#[test]
fn client_fails_when_a_request_is_ignored() {
    let narrow = Deflate::new().receive_window_bits(10);
    for response in ["permessage-deflate", "permessage-deflate; server_max_window_bits=11"] {
        assert_eq!(confirmed(&narrow, response), Err(RequestIgnored("server_max_window_bits")));
    }
    let stateless = Deflate::new().no_receive_context_takeover();
    assert_eq!(confirmed(&stateless, "permessage-deflate"), Err(RequestIgnored("server_no_context_takeover")));
}

#[test]
fn client_obeys_limits_that_it_did_not_ask_for() {
    let response = "permessage-deflate; client_no_context_takeover; client_max_window_bits=8; server_max_window_bits=9";
    assert_eq!(confirmed(&Deflate::new(), response), Ok(Some([(8, false), (9, true)])));
    let response = "permessage-deflate; server_no_context_takeover";
    assert_eq!(confirmed(&Deflate::new(), response), Ok(Some([(15, true), (15, false)])));
}

#[test]
fn client_keeps_to_its_own_hints() {
    let settings = Deflate::new().send_window_bits(10).no_send_context_takeover();
    for response in ["permessage-deflate", "permessage-deflate; client_max_window_bits=12"] {
        assert_eq!(confirmed(&settings, response), Ok(Some([(10, false), (15, true)])));
    }
}

#[test]
fn client_uses_the_first_offer_that_the_response_meets() {
    let settings = Deflate::new().receive_window_bits(10).level(9).or(Deflate::new().level(3));
    let level = |response| confirm(&settings, &headers(response)).unwrap().unwrap().level;
    assert_eq!(level("permessage-deflate; server_max_window_bits=9"), 9);
    assert_eq!(level("permessage-deflate"), 3);
}

#[test]
fn adopting_reads_a_response_from_either_side() {
    let response = headers("permessage-deflate; server_no_context_takeover; client_max_window_bits=9");
    let adopted = |role| adopt(Some(&Deflate::new()), role, &response).unwrap().map(terms);
    assert_eq!(adopted(Role::Server), Some([(15, false), (9, true)]));
    assert_eq!(adopted(Role::Client), Some([(9, true), (15, false)]));
    assert_eq!(adopt(None, Role::Client, &response), Err(NotOffered));
    assert_eq!(adopt(None, Role::Server, &HeaderMap::new()), Ok(None));
}

#[test]
fn whatever_the_settings_each_side_can_inflate_what_the_other_sends() {
    let mut all = Vec::new();
    for send_window_bits in [8, 9, 12, 15] {
        for receive_window_bits in [None, Some(8), Some(11), Some(15)] {
            for (send_takeover, receive_takeover) in [(true, true), (true, false), (false, true), (false, false)] {
                let defaults = Deflate::new();
                all.push(Deflate {
                    send_window_bits,
                    receive_window_bits,
                    send_takeover,
                    receive_takeover,
                    ..defaults
                });
            }
        }
    }
    for client in &all {
        for server in &all {
            let (at_server, header) = answer(server, &headers(offer(client).to_str().unwrap())).unwrap();
            let at_client = confirm(client, &headers(header.to_str().unwrap())).unwrap().unwrap();
            for (sender, receiver) in [(at_client, at_server), (at_server, at_client)] {
                assert!(sender.send_window_bits <= receiver.receive_window_bits, "{client:?} {server:?}");
                assert!(!sender.send_takeover || receiver.receive_takeover, "{client:?} {server:?}");
            }
        }
    }
}
