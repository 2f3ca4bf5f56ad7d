use serde_json::json;

use super::{COMMANDS, FILLER, config, start};
use crate::support::{Folder, Gateway, Http, Machine};

fn stop(client: Http) -> u16 {
    client.post(COMMANDS, &json!({"command": "stop"})).status
}

fn session(gateway: &Gateway, user: &str) -> Http {
    let response = gateway.http().post("/api/v1/session", &json!({"user": user, "password": "secret"}));
    let (cookie, attributes) = response.header("Set-Cookie").unwrap().split_once(';').unwrap();
    assert!(attributes.contains("HttpOnly") && attributes.contains("SameSite=Strict"), "{attributes}");
    gateway.http().header("Cookie", &format!("other=1; {cookie}"))
}

#[test]
fn acting_needs_an_operator() {
    let (machine, gateway) = start("");
    let anonymous = gateway.http().post(COMMANDS, &json!({"command": "stop"}));
    assert_eq!((anonymous.status, &anonymous.header("WWW-Authenticate").unwrap()[..5]), (401, "Basic"));
    assert_eq!(stop(gateway.http().login("operator", "wrong")), 401);
    assert_eq!(stop(gateway.http().header("Authorization", "Basic ???")), 401);
    assert_eq!(stop(gateway.http().login("viewer", "secret")), 403);
    assert_eq!(stop(session(&gateway, "viewer")), 403);
    assert_eq!(gateway.http().post(&format!("{FILLER}/orders"), &json!({"id": "1"})).status, 401);
    assert_eq!(gateway.http().post(&format!("{FILLER}/fault"), &json!({})).status, 401);
    assert_eq!(machine.writes(), []);
    assert_eq!(stop(session(&gateway, "operator").header("Authorization", "Bearer of-a-proxy")), 202);
}

#[test]
fn login_to_view_closes_everything_but_the_empty_page_and_the_bare_health() {
    let machine = Machine::filler();
    let gateway = Gateway::start(&format!("data_dir = \"data\"\n{}", config(&machine, "login_to_view = true")));
    for path in ["/metrics", "/api/v1/gateway", "/api/v1/machines", FILLER, "/api/v1/report"] {
        assert_eq!(gateway.http().get(path).status, 401, "{path}");
        assert_eq!(gateway.http().login("viewer", "secret").get(path).status, 200, "{path}");
    }
    assert_eq!(gateway.http().post("/api/v1/machines/filer/commands", &json!({})).status, 401);
    assert_eq!(gateway.http().get("/healthz").json(), json!({"status": "ok"}));
    assert_eq!(gateway.http().get("/").status, 200);
    let from_page = gateway.http().header("X-Requested-With", "packgate").get(FILLER);
    assert_eq!((from_page.status, from_page.header("WWW-Authenticate")), (401, None));
}

#[test]
fn a_session_follows_the_configuration_and_ends_with_a_logout_or_a_new_password() {
    let (machine, gateway) = start("");
    let role = |client: &Http| client.get("/api/v1/gateway").json()["role"].as_str().map(str::to_owned);
    let wrong = gateway.http().post("/api/v1/session", &json!({"user": "operator", "password": "wrong"}));
    assert_eq!((wrong.status, wrong.header("Set-Cookie")), (401, None));

    let leaving = session(&gateway, "operator");
    let staying = session(&gateway, "operator");
    assert_eq!(leaving.request("DELETE", "/api/v1/session", "").status, 204);
    assert_eq!((role(&leaving), role(&staying).as_deref()), (None, Some("operator")));
    gateway.reload(&config(&machine, "").replace("role = \"operator\"", "role = \"viewer\""));
    assert_eq!(role(&staying).as_deref(), Some("viewer"));
    gateway.reload(&config(&machine, "").replace("$9Cbj", "$8Cbj"));
    assert_eq!(role(&staying), None);
}

#[test]
fn after_a_logout_the_password_that_a_browser_remembers_counts_for_nothing() {
    let (machine, gateway) = start("login_to_view = true");
    let program = gateway.http().login("operator", "secret");
    let page = program.clone().header("X-Requested-With", "packgate");
    assert_eq!(page.get("/api/v1/gateway").json()["role"], "operator");

    let logout = page.request("DELETE", "/api/v1/session", "");
    let page = page.with_cookie_of(&logout);
    assert_eq!(stop(page.clone()), 401);
    let download = program.clone().with_cookie_of(&logout).header("Referer", "http://localhost/").get(FILLER);
    assert_eq!((download.status, download.header("WWW-Authenticate")), (401, None));
    assert_eq!(stop(page.session("viewer")), 403);
    assert_eq!(machine.writes(), []);
    assert_eq!(stop(program.with_cookie_of(&logout)), 202);
}

#[test]
fn a_page_of_another_site_cannot_act_even_with_an_operators_cookie() {
    let (machine, gateway) = start("");
    let operator = || session(&gateway, "operator");
    for (header, value) in [
        ("Origin", "http://other.example"),
        ("Origin", "http://127.0.0.1:1"),
        ("Origin", "null"),
        ("Sec-Fetch-Site", "cross-site"),
        ("Sec-Fetch-Site", "same-site"),
    ] {
        assert_eq!(stop(operator().header(header, value)), 403, "{header}: {value}");
    }
    assert_eq!(machine.writes(), []);
    assert_eq!(stop(operator().header("Origin", &format!("http://{}", gateway.http().address))), 202);

    let page = gateway.http().header("Origin", "http://other.example").get("/");
    assert!(page.header("Content-Security-Policy").unwrap().contains("frame-ancestors 'none'"));
    assert_eq!(page.header("Access-Control-Allow-Origin"), None);
}

#[test]
fn a_foreign_host_name_is_refused_with_the_setting_that_admits_it() {
    let (_machine, gateway) = start("hosts = [\"Gateway.example\", \"*.plant.example\"]");
    let get = |host| gateway.http().header("Host", host).get("/metrics");
    for host in ["localhost:9850", "192.0.2.1", "[::1]:9850", "gateway.EXAMPLE.:80", "line1.plant.example"] {
        assert_eq!(get(host).status, 200, "{host}");
    }
    for host in ["other.example", "127.0.0.1.other.example", "localhost.other.example", "myplant.example"] {
        let refusal = get(host);
        assert_eq!(refusal.status, 421, "{host}");
        assert!(refusal.body.contains(&format!("hosts = ['{host}']")), "{refusal:?}");
    }
    gateway.wait_for_log("hosts = ['other.example']");
}

#[test]
fn mistakes_in_the_http_section_are_named() {
    let machine = Machine::filler();
    for (keys, parts) in [
        ("hosts = [\"http://gateway/\"]", ["packgate.toml:3:", "is not a host name"]),
        ("certificate = \"filler.xml\"", ["packgate.toml:3:", "needs a `key`"]),
        ("certificate = \"filler.xml\"\nkey = \"none.pem\"", ["packgate.toml:4:", "none.pem"]),
        ("certificate = \"filler.xml\"\nkey = \"filler.xml\"", ["http.certificate", "filler.xml holds no"]),
        ("max_connections = 0", ["packgate.toml:3:", "at least 1"]),
    ] {
        Folder::with_config(&config(&machine, keys)).run(&["run", "packgate.toml"]).fails_with(&parts);
    }
}
