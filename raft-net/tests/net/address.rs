use raft_net::{NetError, Network, TcpNetwork, parse_peers};

use crate::support::assert_says;

#[test]
fn a_peer_list_is_read_as_people_type_it() {
    let text = "\u{feff} 3 = Db_3.example.:7003 ,1=127.0.0.1:7001,\r\n\t2=[::1]:7002, ";
    let expected = [(3, "Db_3.example.:7003"), (1, "127.0.0.1:7001"), (2, "[::1]:7002")];
    assert_eq!(parse_peers(text).unwrap(), expected.map(|(id, at)| (id.into(), at.into())));
}

#[test]
fn a_bad_peer_list_names_its_fault() {
    for (text, words) in [
        (" , ", "empty"),
        ("a:1", "has no id"),
        ("x=a:1", "whole number"),
        ("-1=a:1", "whole number"),
        ("99999999999999999999=a:1", "64 bits"),
        ("1=a:1 2=b:2", "commas"),
        ("1=a:1,01=b:2", "node 1 is listed twice"),
        ("1=a:1,2=A:01", "nodes 1 and 2 have the same address"),
        ("1=[::1]:1,2=[0::1]:1", "same address"),
        ("1=a:1,2=b", "node 2: bad address \"b\": it has no port"),
    ] {
        assert_says(parse_peers(text).unwrap_err(), words);
    }
}

#[test]
fn an_address_that_peers_cannot_dial_names_its_fault() {
    let network = TcpNetwork::new("127.0.0.1:0").insecure();
    for (text, words) in [
        ("", "no port"),
        ("host:", "must be a number"),
        ("host:65536", "must be a number"),
        ("host:+1", "must be a number"),
        ("host:0", "port 0"),
        (":7001", "no host"),
        ("0.0.0.0:7001", "wildcard"),
        ("[::]:7001", "wildcard"),
        ("[::ffff:0.0.0.0]:7001", "wildcard"),
        ("0:7001", "four numbers"),
        ("127.0.0.256:7001", "four numbers"),
        ("::1:7001", "brackets"),
        ("[::1]", "brackets"),
        ("http://host:7001", "no scheme"),
        ("host:7001\n", "no spaces"),
        ("user@host:7001", "letters, digits"),
        ("a..b:7001", "letters, digits"),
        (&format!("{}:1", "a.".repeat(300)), "too long"),
    ] {
        assert_says(network.check_address(&text.into()).unwrap_err(), words);
    }
}

#[test]
fn a_peer_beyond_loopback_needs_an_opt_in() {
    let (network, far) = (TcpNetwork::new("127.0.0.1:0"), "192.0.2.1:7001".into());
    assert!(matches!(network.check_address(&far), Err(NetError::BeyondLoopback(_))));
    assert!(network.check_address(&"127.0.0.1:7001".into()).is_ok());
    assert!(network.insecure().check_address(&far).is_ok());
}
