//! `accounts link`, which makes the link that lets a phone into the web app.

use std::net::{IpAddr, Ipv4Addr};

use qrcode::render::unicode::Dense1x2;
use qrcode::{EcLevel, QrCode};
use serde::Serialize;

use super::{advise, open};
use crate::cli::output::one_line;
use crate::cli::{CommandError, Output};
use crate::clock::Timestamp;
use crate::config::Config;
use crate::control::accounts::operations::AddLink;
use crate::control::operations::{LocateWebApp, WebAppPort};
use crate::net::lan_address;

#[derive(Serialize)]
struct Link {
    url: String,
    expires_at: Timestamp,
}

pub(super) async fn run(name: &str, config: &Config, output: Output) -> Result<(), CommandError> {
    let (mut daemon, access) = open(&config.data_dir, name).await?;
    let ports = daemon.perform(LocateWebApp).await?;
    let Some(WebAppPort { url: front, is_up }) = front_door(ports, lan_address()) else {
        return Err(CommandError::new(if config.messenger.listen.is_empty() {
            "the web app is off; set messenger.listen, such as to [\"https://192.168.1.1:8443\"], and restart the gateway"
        } else {
            "the web app is off, because the gateway was started without messenger.listen; restart the gateway"
        }));
    };
    let made = daemon.perform(AddLink { access }).await?;
    let link = Link { url: format!("{front}/join/{}", made.secret), expires_at: made.expires_at };
    output.report(&link, &format!("{}\n{}", qr_code(&link.url)?, link.url))?;
    if !is_up {
        advise(
            "The link does not work yet, because its address is not served. `awalad status` says why.",
        );
    }
    if !output.json {
        advise(&format!(
            "Scan this with a phone, to open the account {}. It works once, until {}.",
            one_line(name),
            link.expires_at
        ));
        if front.address.ip().is_loopback() {
            advise(
                "Only a browser on this machine can open it. For a phone, have a LAN address in messenger.listen, and restart the gateway.",
            );
        } else if front.tls && config.tls.files.is_none() {
            advise(
                "The browser will warn that it does not know this gateway's certificate. That is expected.",
            );
        }
    }
    Ok(())
}

/// The first port that a phone can reach, or else the first of all. One that listens on every address is
/// given by `lan`.
fn front_door(mut ports: Vec<WebAppPort>, lan: Option<Ipv4Addr>) -> Option<WebAppPort> {
    for WebAppPort { url, .. } in &mut ports {
        if url.address.ip().is_unspecified() {
            url.address.set_ip(lan.unwrap_or(Ipv4Addr::LOCALHOST).into());
        }
    }
    // Browsers cannot be told the interface that a link-local IPv6 address needs.
    let distance = |ip| match ip {
        IpAddr::V6(ip) if ip.is_unicast_link_local() => 2,
        ip => u8::from(ip.is_loopback()),
    };
    ports.into_iter().min_by_key(|port| (distance(port.url.address.ip()), !port.is_up))
}

/// In a terminal it is drawn black on white whatever the colours are, since some phones read no other.
fn qr_code(url: &str) -> Result<String, CommandError> {
    let code = QrCode::with_error_correction_level(url, EcLevel::L).map_err(CommandError::new)?;
    let picture = code.render::<Dense1x2>().build();
    if !std::io::IsTerminal::is_terminal(&std::io::stdout()) {
        return Ok(picture);
    }
    Ok(picture.lines().map(|line| format!("\u{1b}[30;107m{line}\u{1b}[0m\n")).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_link_is_on_the_first_listener_that_a_phone_can_reach() {
        let lan = Some(Ipv4Addr::new(192, 168, 1, 1));
        for (listeners, lan, chosen) in [
            (
                "http://127.0.0.1:1 https://10.0.0.1:2/chat https://10.0.0.2:3",
                lan,
                "https://10.0.0.1:2/chat",
            ),
            ("http://127.0.0.1:1 https://[::]:2", lan, "https://192.168.1.1:2"),
            // Port 9 stands for one that is not up.
            ("https://10.0.0.1:9 https://10.0.0.2:2", lan, "https://10.0.0.2:2"),
            ("https://0.0.0.0:2", None, "https://127.0.0.1:2"),
            ("https://[fe80::1%1]:2 http://127.0.0.1:1", lan, "http://127.0.0.1:1"),
        ] {
            let port =
                |url: &str| WebAppPort { url: url.parse().unwrap(), is_up: !url.ends_with(":9") };
            let front = front_door(listeners.split(' ').map(port).collect(), lan);
            assert_eq!(front.unwrap().url.to_string(), chosen);
        }
    }
}
