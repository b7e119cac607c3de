//! `accounts link`, which makes the link that lets a phone into the web app.

use std::net::{IpAddr, Ipv4Addr};

use qrcode::render::unicode::Dense1x2;
use qrcode::{EcLevel, QrCode};
use serde::Serialize;

use super::{advise, open};
use crate::cli::output::one_line;
use crate::cli::{CommandError, Output};
use crate::clock::Timestamp;
use crate::config::{Config, ListenUrl};
use crate::control::accounts::operations::AddLink;
use crate::control::operations::GetStatus;
use crate::gateway::WarningText;
use crate::net::lan_address;

#[derive(Serialize)]
struct Link {
    url: String,
    expires_at: Timestamp,
}

pub(super) async fn run(name: &str, config: &Config, output: Output) -> Result<(), CommandError> {
    let Some(front) = front_door(&config.messenger.listen, lan_address()) else {
        let advice = "set messenger.listen, such as to [\"https://192.168.1.1:8443\"], and restart the gateway";
        return Err(CommandError::new(format!("the web app is off; {advice}")));
    };
    let (mut daemon, access) = open(&config.data_dir, name).await?;
    let made = daemon.perform(AddLink { access }).await?;
    let link = Link { url: format!("{front}/join/{}", made.secret), expires_at: made.expires_at };
    output.report(&link, &format!("{}\n{}", qr_code(&link.url)?, link.url))?;
    // The link is made from the settings, which the gateway may not be serving.
    let warnings = daemon.perform(GetStatus).await?.warning_details;
    let is_about_it = |warning: &&WarningText| warning.to_string().contains("messenger.listen");
    for warning in warnings.iter().filter(is_about_it) {
        advise(&format!("The link may not work, because {}.", one_line(&warning.to_string())));
    }
    if !output.json {
        advise(&format!(
            "Scan this with the phone of {}. It works once, until {}.",
            one_line(name),
            link.expires_at
        ));
        if front.address.ip().is_loopback() {
            advise(
                "Only a browser on this machine can open it. For a phone, add a LAN address to messenger.listen.",
            );
        } else if front.tls && config.tls.files.is_none() {
            advise(
                "The browser will warn that it does not know this gateway's certificate. That is expected.",
            );
        }
    }
    Ok(())
}

/// The first listener that a phone can reach, or else the first of all. One that listens on every
/// address is given by `lan`.
fn front_door(listeners: &[ListenUrl], lan: Option<Ipv4Addr>) -> Option<ListenUrl> {
    let reached = listeners.iter().cloned().map(|mut url| {
        if url.address.ip().is_unspecified() {
            url.address.set_ip(lan.unwrap_or(Ipv4Addr::LOCALHOST).into());
        }
        url
    });
    // Browsers cannot be told the interface that a link-local IPv6 address needs.
    reached.min_by_key(|url| match url.address.ip() {
        IpAddr::V6(ip) if ip.is_unicast_link_local() => 2,
        ip => u8::from(ip.is_loopback()),
    })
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
            ("https://0.0.0.0:2", None, "https://127.0.0.1:2"),
            ("https://[fe80::1%1]:2 http://127.0.0.1:1", lan, "http://127.0.0.1:1"),
        ] {
            let listeners: Vec<_> = listeners.split(' ').map(|url| url.parse().unwrap()).collect();
            assert_eq!(front_door(&listeners, lan).unwrap().to_string(), chosen);
        }
    }
}
