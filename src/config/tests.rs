//! Loading the settings from files and from the environment.

use std::fs;

use super::*;

const EXAMPLE: &str = include_str!("../../config/awalad.toml");

fn environment(variables: &[(&str, &str)]) -> Environment {
    let variables = variables.iter().map(|(name, value)| (name.to_string(), value.to_string()));
    Environment { variables: variables.collect(), is_system: true }
}

fn load_with(content: impl AsRef<[u8]>, variables: &[(&str, &str)]) -> Result<Config, String> {
    let file = tempfile::Builder::new().suffix("settings.txt").tempfile().unwrap();
    fs::write(&file, content).unwrap();
    let config = Config::load(Some(file.path()), &environment(variables));
    let name = file.path().display().to_string();
    config
        .map(|config| Config { file: None, ..config })
        .map_err(|error| error.to_string().replace(&name, "FILE"))
}

fn load(content: impl AsRef<[u8]>) -> Result<Config, String> {
    load_with(content, &[])
}

#[test]
fn the_example_shows_every_default() {
    let uncommented: String = (EXAMPLE.lines())
        .map(|line| {
            line.strip_prefix('#')
                .filter(|rest| rest.starts_with(char::is_alphabetic))
                .unwrap_or(line)
        })
        .flat_map(|line| [line, "\n"])
        .collect();
    let shown = |config: Config| toml::to_string(&config).unwrap();
    let defaults = shown(load("").unwrap());
    assert_eq!(shown(load(&uncommented).unwrap()), defaults);
    assert_eq!(load(EXAMPLE), load(""));
    for setting in defaults.lines().filter(|line| line.contains('=')) {
        assert!(uncommented.contains(setting), "{setting}");
    }
}

#[test]
fn what_is_shown_reads_back_the_same() {
    let config = load(
        "poweb.listen = ['https://[::]:8276/a/b/']\nstorage.max_size = '1.5 MB'\n\
         tls = { certificate = '/c.pem', key = '/k.pem' }",
    );
    assert_eq!(load(toml::to_string(config.as_ref().unwrap()).unwrap()), config);
}

#[test]
fn both_ports_that_apps_know_are_the_default() {
    let default = load("").unwrap().poweb;
    assert_eq!(default.listen, [276, 13276].map(ListenUrl::loopback));
    assert!(default.has_default_listen);
    assert!(!load("poweb.listen = 'http://127.0.0.1:276'").unwrap().poweb.has_default_listen);
}

#[test]
fn other_users_get_the_xdg_folders() {
    let home = tempfile::tempdir().unwrap();
    let user = |variables: &[_]| Environment { is_system: false, ..environment(variables) };
    let at_home = user(&[("HOME", home.path().to_str().unwrap()), ("XDG_DATA_HOME", "relative")]);
    assert_eq!(
        Config::load(None, &at_home).unwrap().data_dir,
        home.path().join(".local/share/awalad")
    );

    let folder = home.path().join(".config/awalad");
    fs::create_dir_all(&folder).unwrap();
    fs::write(folder.join("awalad.toml"), "data_dir = 'queue'").unwrap();
    assert_eq!(Config::load(None, &at_home).unwrap().data_dir, folder.join("queue"));

    assert_eq!(
        Config::load(None, &user(&[("XDG_DATA_HOME", "/x")])).unwrap().data_dir,
        Path::new("/x/awalad")
    );
    assert!(Config::load(None, &user(&[])).unwrap_err().to_string().contains("data_dir"));
}

#[test]
fn variables_override_the_file() {
    let variables = [
        ("AWALAD_POWEB__LISTEN", "http://localhost:1, https://[::1]:2"),
        ("AWALAD_POWEB__ALLOW_PUBLIC_SOURCES", "true"),
        ("AWALAD_DATA_DIR", "/elsewhere"),
        ("AWALAD_BINARY", "not a setting"),
    ];
    let overridden =
        load_with("data_dir = '/here'\npoweb.listen = ['http://127.0.0.1:9']", &variables);
    let expected = "data_dir = '/elsewhere'\n[poweb]\nallow_public_sources = true\n\
        listen = ['http://127.0.0.1:1', 'https://[::1]:2']";
    assert_eq!(overridden.unwrap(), load(expected).unwrap());
    let error = load_with("", &[("AWALAD_LIMITS__NODES", "many")]).unwrap_err();
    assert!(error.starts_with("AWALAD_LIMITS__NODES: limits.nodes: "), "{error}");
}

#[test]
fn a_file_means_the_same_however_it_was_saved() {
    let clean =
        "# café\n[storage]\nmax_size = \"512MiB\"\n[poweb]\nlisten = [\"http://127.0.0.1:1\"]\n";
    let utf16 =
        |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
    let marked = format!("\u{feff}{clean}");
    let variants: [Vec<u8>; 9] = [
        marked.clone().into(),
        clean.replace('\n', "\r\n").into(),
        clean.replace('\n', "\r").into(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(clean, u16::to_le_bytes),
        clean.chars().map(|c| u8::try_from(c).unwrap()).collect(),
        clean.replace("512MiB", "512 mib").into(),
        clean.replace("[\"", "\"").replace("\"]", "\"").into(),
    ];
    let expected = load(clean).unwrap();
    assert_eq!(expected.storage.max_size, Size(512 << 20));
    for (number, variant) in variants.iter().enumerate() {
        assert_eq!(load(variant).as_ref(), Ok(&expected), "variant {number}");
    }
}

#[test]
fn a_mistake_names_the_file_and_the_key() {
    let cases = [
        ("[poweb]\nlsiten = 1", "FILE: poweb.lsiten: no such setting; did you mean poweb.listen?"),
        ("[log]\ndata_dir = '/x'", "FILE: log.data_dir: no such setting; did you mean data_dir?"),
        (
            "neighbors.listen = 1",
            "FILE: neighbors.listen: no such setting; did you mean neighbours.listen?",
        ),
        ("[limts]", "FILE: limts: no such setting"),
        (
            "storage.max_size = {}",
            "FILE: storage.max_size: expected one value, not a list or a table",
        ),
        (
            "admin.hosts = 'a.lan:1'",
            "FILE: admin.hosts: \"a.lan:1\" is wrong: expected a name with no scheme or port",
        ),
        ("colour = 'red'", "FILE: colour: no such setting"),
        (
            "storage.max_size = 'big'",
            "FILE: storage.max_size: \"big\" is not a size such as \"512MiB\"",
        ),
        (
            "storage.share_percent = 0",
            "FILE: storage.share_percent: expected a whole number from 1 to 100",
        ),
        (
            "limits.upload_memory = '1MiB'",
            "FILE: limits.upload_memory: expected a size from 8MiB to 1GiB",
        ),
        ("tls.key = '/k.pem'", "FILE: tls.key: tls.certificate must be set as well"),
        (
            "upstream.address = 'https://a.example'",
            "FILE: upstream.address: \"https://a.example\" is wrong: expected a domain name such as example.com, with no scheme or port",
        ),
        (
            "upstream.url = 'https://a.example/v1'",
            "FILE: upstream.url: upstream.address must be set as well",
        ),
        (
            "upstream = { address = 'a.example', url = 'https://a.example' }",
            "FILE: upstream.url: the URL must end in /v1",
        ),
        ("role = 'internet'", "FILE: role: internet.address must be set, to this gateway's domain"),
        ("network.resolvers = []", "FILE: network.resolvers: the list is empty"),
        (
            "network.proxy = 'ftp://me:secret@a'",
            "FILE: network.proxy: expected http://HOST:PORT or socks5://HOST:PORT",
        ),
        (
            "poweb.listen = 'https://0.0.0.0:1 https://[::]:1 https://127.0.0.1:1'",
            "FILE: poweb.listen: 0.0.0.0:1 and 127.0.0.1:1 overlap, so list only one",
        ),
        ("poweb.listen = []", "FILE: poweb.listen: the list is empty"),
        (
            "poweb.listen = 'http://[::1]:1 https://[::1]:1'",
            "FILE: poweb.listen: [::1]:1 is listed twice",
        ),
    ];
    for (content, expected) in cases {
        assert_eq!(load(content).unwrap_err(), expected);
    }
    assert!(load("\nrole = ").unwrap_err().contains("line 2"));
    assert!(Config::load(Some(Path::new("/no/such/file")), &environment(&[])).is_err());
}

#[test]
fn the_settings_for_a_shutdown_are_refused_where_they_could_not_work() {
    let abroad = "role = 'internet'\ninternet.address = 'a.example'\n";
    let id = format!("upstream.id = '0{}'\n", "ab".repeat(32));
    for (content, expected) in [
        (format!("{abroad}courier.carry = true"), "only a private gateway"),
        (format!("{abroad}neighbours.discover = true"), "has no neighbours"),
        (format!("{abroad}neighbours.listen = 'https://0.0.0.0:1'"), "has no neighbours"),
        ("courier.listen = 'https://0.0.0.0:21473'".into(), "courier.carry = true"),
        ("neighbours.listen = 'http://0.0.0.0:1'".into(), "write https"),
        ("neighbours.listen = 'https://0.0.0.0:1/x'".into(), "no path"),
        (id.clone(), "upstream.address must be set"),
        ("upstream = { address = 'a.example', id = '0ab' }".into(), "upstream.id"),
    ] {
        let error = load(&content).unwrap_err();
        assert!(error.contains(expected), "{content}: {error}");
    }
    assert!(load(id + "upstream.address = 'a.example'").is_ok());
}

#[test]
fn a_wildcard_for_acme_is_refused_with_the_reason() {
    let error = load("acme.hosts = ['a.example', '*.a.example']").unwrap_err();
    assert!(error.contains("acme.hosts") && error.contains("wildcard"), "{error}");
}

#[test]
fn plain_http_off_loopback_must_be_asked_for() {
    let listen = "poweb.listen = 'http://0.0.0.0:276'\n";
    assert!(load(listen).unwrap_err().contains("poweb.allow_plain_http"));
    assert!(load(format!("{listen}poweb.allow_plain_http = true")).is_ok());
    assert!(load(listen.replace("http:", "https:")).is_ok());
}

#[test]
fn the_api_is_served_only_by_a_home_that_has_accounts_built_in() {
    let listen = "messenger.listen = 'http://192.168.1.1:8080'\n";
    let allowed = format!("{listen}messenger.allow_plain_http = true\n");
    if !cfg!(feature = "messenger") {
        return assert!(load(allowed).unwrap_err().contains("built without accounts"));
    }
    assert!(load(&allowed).is_ok());
    let error = load(format!("{listen}poweb.allow_plain_http = true")).unwrap_err();
    assert!(error.ends_with("set messenger.allow_plain_http = true"), "{error}");
    let error = load(allowed + "role = 'internet'\ninternet.address = 'a.example'").unwrap_err();
    assert!(error.contains("messenger.listen: an Internet gateway has no accounts"), "{error}");
}

#[test]
fn a_reload_changes_the_room_for_accounts_but_not_their_hosts() {
    let mut config = load("").unwrap();
    assert_eq!(config.messenger.max_size, Size(4 << 30));
    let deferred = config.adopt(load("messenger = { max_size = '1MiB', hosts = 'a' }").unwrap());
    assert_eq!(deferred, ["messenger.hosts"]);
    assert_eq!(config, load("messenger.max_size = '1MiB'").unwrap());
}

#[test]
fn a_listen_url_has_a_scheme_an_address_and_a_port() {
    let read = |text: &str| text.parse::<ListenUrl>().map(|url| url.to_string());
    assert_eq!(read("HTTPS://LocalHost:1/Awala/").unwrap(), "https://127.0.0.1:1/Awala");
    for (typed, zone) in [("br-Lan", "br-Lan"), ("25eth0.2", "eth0.2"), ("7", "7")] {
        let read_as = read(&format!("https://[FE80::1%{typed}]:1")).unwrap();
        assert_eq!(read_as, format!("https://[fe80::1%{zone}]:1"));
    }
    for wrong in [
        "127.0.0.1:1",
        "ftp://127.0.0.1:1",
        "http://127.0.0.1",
        "http://a.example:1",
        "http://[::1]:1/?a",
        "http://[::1]:1/v1/",
        "http://[fe80::1]:1",
        "http://[fd00::1%eth0]:1",
        "http://[fe80::1%]:1",
    ] {
        assert!(read(wrong).is_err(), "{wrong}");
    }
}

#[test]
fn an_internet_gateway_serves_everyone_on_443() {
    let config = load("role = 'internet'\ninternet.address = 'Relay.Example.'").unwrap();
    assert_eq!(config.poweb.listen[0].to_string(), "https://[::]:443");
    assert!(config.poweb.allow_public_sources);
    assert_eq!(config.role.internet().unwrap().address, "relay.example");
    let shown = toml::to_string(&config).unwrap();
    assert_eq!(load(shown).unwrap().role, config.role);
}

#[test]
fn pasted_quotes_and_spaces_are_read_as_plain_ones_except_within_a_value() {
    let rest = "\ndata_dir = '/Jo’s “files”'\nnetwork.resolvers = [\n  \"https://a.example\",\n]";
    let expected = load(format!("log.level = 'debug'{rest}")).unwrap();
    assert_eq!(expected.data_dir, Path::new("/Jo’s “files”"));
    for line in [
        "log.level = “debug”",
        "log.level = ‘debug’",
        "log.level = \"debug” # it’s loud",
        "log.level\u{a0}=\u{202f}„debug“",
        "\u{200f}log.level = '\u{200e}debug\u{a0}'",
        "# joined\n\u{feff}log.level = 'debug'",
    ] {
        assert_eq!(load(format!("{line}{rest}")).as_ref(), Ok(&expected), "{line}");
    }
}

#[test]
fn a_variable_may_have_one_underscore_and_quotes() {
    let expected = load("network.proxy = 'socks5://a:1'\ncourier.auto_sync = true");
    let loose =
        [("AWALAD_NETWORK_PROXY", "\"socks5://a:1\"\r"), ("AWALAD_COURIER_AUTO_SYNC", "'true'")];
    assert_eq!(load_with("network.proxy = 'http://b'", &loose), expected);
    let both = [("AWALAD_NETWORK_PROXY", "http://b"), ("AWALAD_NETWORK__PROXY", "socks5://a:1")];
    assert_eq!(load_with("courier.auto_sync = true", &both), expected);
    let error = load_with("", &[("AWALAD_LIMITS_NODES", "many")]).unwrap_err();
    assert!(error.starts_with("AWALAD_LIMITS_NODES: limits.nodes: "), "{error}");
}

#[test]
fn a_name_in_its_own_script_is_its_xn_form() {
    let with = |name: &str| {
        load(format!(
            "upstream = {{ address = '{name}', url = 'https://{name}:1/v1' }}\n\
             network = {{ proxy = 'http://{name}', resolvers = 'https://{name}/q' }}\n\
             admin.hosts = '{name}'\ncourier.address = '{name}'"
        ))
    };
    for (typed, ascii) in [
        ("Mühle.example", "xn--mhle-0ra.example"),
        ("mu\u{308}hle。example.", "xn--mhle-0ra.example"),
        ("مثال.ایران", "xn--mgbh0fb.xn--mgba3a4f16a"),
    ] {
        assert_eq!(with(typed).unwrap(), with(ascii).unwrap());
    }
    assert!(with(&"ü".repeat(300_000)).is_err());
}

#[test]
fn no_mistake_shows_a_password() {
    for line in [
        "network.proxy = http://jo:hunter2@a",
        "network.proxy = \"http://jo:hunter2@a",
        "network.proxy = \"http://OFFICE\\jo:hunter2@a\"",
        "network.proxy = 'http://jo:hunter2@a' x",
        "network.resolvers = 'https://jo:hunter2@a'",
        "network.resolvers = 'https://jo:hunter2 x@a'",
        "tls = { certificate = '/c', key = '-----BEGIN PRIVATE KEY----- hunter2' }",
        "upstream.address = 'jo:hunter2@a.example'",
        "'http://jo:hunter2@a' = true",
    ] {
        let error = load(format!("# proxy\n{line}")).unwrap_err();
        assert!(!error.contains("hunter2") && error.lines().count() == 1, "{error}");
    }
    assert!(load("\nrole = private").unwrap_err().starts_with("FILE: line 2, column 8: "));
}

#[test]
fn a_path_is_the_one_that_was_meant_unless_the_literal_one_exists() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("awalad.toml");
    fs::write(&file, "").unwrap();
    let found = |typed: &str, is_system| {
        let variables = environment(&[("HOME", "/home/jo"), ("AWALAD_DATA_DIR", typed)]);
        let config = Config::load(Some(&file), &Environment { is_system, ..variables });
        config.map(|config| (config.data_dir, config.is_data_dir_literal))
    };
    for typed in [
        "~/a b",
        "\"$HOME\"/a b",
        "$HOME/a b",
        "${HOME}//a b",
        " /home/jo/a b\r",
        "'/home/jo/a b'",
        "“~/a b”",
    ] {
        assert_eq!(found(typed, false).unwrap(), ("/home/jo/a b".into(), false), "{typed}");
    }
    for (typed, is_system, named) in [
        ("~/a", true, "~"),
        ("$HOME/a", true, "$HOME"),
        ("\"$HOME\"/a", true, "\\\"$HOME\\\""),
        ("~jo/a", false, "~jo"),
        ("/home/$USER/a", false, "$USER"),
    ] {
        let error = found(typed, is_system).unwrap_err().to_string();
        assert!(error.ends_with(&format!("what {named} stands for")), "{error}");
    }
    for typed in ["$HOME/a", "a ", "\"/a\""] {
        let literal = folder.path().join(typed);
        fs::create_dir_all(&literal).unwrap();
        assert_eq!(found(typed, true).unwrap(), (literal, true));
    }
}

#[test]
fn a_variable_that_is_misspelt_or_not_text_is_not_ignored_in_silence() {
    let names = ["AWALAD_NETWORK_PROXI", "AWALAD_PROXY", "AWALAD_BINARY", "AWALAD_LOG_LEVEL"];
    let config = load_with("", &names.map(|name| (name, "debug"))).unwrap();
    let meant = "AWALAD_NETWORK__PROXY";
    let found = [names[0], names[1]]
        .map(|name| MisspeltVariable { name: name.into(), meant: meant.into() });
    assert_eq!(config.misspelt_variables, found);
    let error = load_with("", &[(meant, "socks5://jo:p\u{fffd}ss@a")]).unwrap_err();
    assert_eq!(error, "AWALAD_NETWORK__PROXY: network.proxy: it is not UTF-8");
}

#[test]
fn one_line_may_have_both_kinds_of_curly_quotes() {
    assert_eq!(load("admin.hosts = [“a”, ‘b’]"), load("admin.hosts = ['a', 'b']"));
}
