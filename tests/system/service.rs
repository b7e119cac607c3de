//! The daemon as a system service. The test plays the service manager or the syslog daemon.

use std::fs;
use std::io::ErrorKind;
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::os::unix::net::UnixDatagram;
use std::process::Command;

use rustix::process::Signal;

use crate::namespace::Namespace;
use crate::support::*;

fn receive(socket: &UnixDatagram) -> std::io::Result<String> {
    let mut buffer = [0; 4096];
    socket.recv(&mut buffer).map(|length| String::from_utf8_lossy(&buffer[..length]).into())
}

fn await_datagram(socket: &UnixDatagram, words: &str) -> String {
    socket.set_nonblocking(true).unwrap();
    until(words, || receive(socket).ok().filter(|datagram| datagram.contains(words)))
}

#[test]
fn the_watchdog_is_fed_until_the_store_hangs() {
    let mut daemon = Daemon::with("admin.listen = 'http://127.0.0.1:0'");
    let manager = UnixDatagram::bind(daemon.path("notify")).unwrap();
    let notify_socket = format!("NOTIFY_SOCKET={}", daemon.path("notify").display());
    let with_watchdog = r#"WATCHDOG_PID=$$ WATCHDOG_USEC=3000000 exec "$@""#;
    daemon.wrapper =
        ["env", &notify_socket, "sh", "-c", with_watchdog, "sh"].map(Into::into).into();
    daemon.start();
    await_datagram(&manager, "READY=1");
    let app = App::register(&daemon, 0);
    await_datagram(&manager, "WATCHDOG=1\nSTATUS=Serving. Nodes: 1.");

    let mut tracer = Command::new("strace")
        .args([
            "-f",
            "-qq",
            "-o",
            "/dev/null",
            "-e",
            "trace=fsync",
            "-e",
            "inject=fsync:delay_enter=600s",
            "-p",
        ])
        .arg(daemon.pid().as_raw_nonzero().to_string())
        .spawn()
        .unwrap();
    until("the tracer", || {
        let threads =
            fs::read_dir(format!("/proc/{}/task", daemon.pid().as_raw_nonzero())).unwrap();
        let mut states = threads
            .filter_map(|thread| fs::read_to_string(thread.unwrap().path().join("status")).ok());
        states.all(|state| !state.contains("TracerPid:\t0")).then_some(())
    });
    let (address, parcel) = (daemon.address(), app.route_to_internet().hello());
    let delivery = std::thread::spawn(move || app.try_deliver(address, &parcel).unwrap().status);
    await_datagram(&manager, "STATUS=the store hangs");
    assert_eq!(daemon.admin("GET /healthz").status, 503);
    loop {
        match receive(&manager) {
            Ok(datagram) => assert!(!datagram.contains("WATCHDOG"), "{datagram}"),
            Err(error) => break assert_eq!(error.kind(), ErrorKind::WouldBlock),
        }
    }

    tracer.kill().and_then(|()| tracer.wait()).unwrap();
    assert_eq!(delivery.join().unwrap(), 202);
    await_datagram(&manager, "WATCHDOG=1");
    rustix::process::kill_process(daemon.pid(), Signal::TERM).unwrap();
    await_datagram(&manager, "STOPPING=1");
}

#[test]
fn syslog_gets_each_line_with_its_priority_and_standard_error_none() {
    let mut daemon = Daemon::with("log.output = 'syslog'");
    let namespace =
        Namespace::new("--mount", r#"mkdir "$1" && mount --bind "$1" /dev"#, &daemon.path("dev"));
    let syslog = UnixDatagram::bind(daemon.path("dev/log")).unwrap();
    daemon.wrapper = namespace.wrapper();
    daemon.spawn();
    let tag = format!("awalad[{}]: ", daemon.pid().as_raw_nonzero());
    assert!(await_datagram(&syslog, "identity key id=0").starts_with(&format!("<30>{tag}")));
    await_datagram(&syslog, "serving PoWeb");
    daemon.configure("log.level = 'loud'");
    rustix::process::kill_process(daemon.pid(), Signal::HUP).unwrap();
    assert!(await_datagram(&syslog, "log.level").starts_with(&format!("<27>{tag}")));
    daemon.stop(Signal::TERM);
    assert_eq!(daemon.log(), "");
}

#[test]
fn root_leaves_no_file_of_its_own_in_the_services_folder() {
    const SERVICE: u32 = 54_321;
    assert!(rustix::process::geteuid().is_root(), "this test must be run by root");
    let (source, alice, bob, route) = pair("");
    let parcel = alice.send(&source, route.hello());
    let backup = source.path("backup");
    source.json(&["backup", backup.to_str().unwrap()]);

    let mut daemon = Daemon::with("poweb.listen = ['http://127.0.0.1:0', 'https://127.0.0.1:0']");
    fs::set_permissions(daemon.folder.path(), fs::Permissions::from_mode(0o755)).unwrap();
    let data = daemon.path("data");
    fs::create_dir(&data).and_then(|()| chown(&data, Some(SERVICE), Some(SERVICE))).unwrap();
    let assert_owned = || {
        let entries = [data.clone(), data.join("keys")]
            .into_iter()
            .flat_map(|folder| fs::read_dir(folder).unwrap());
        for entry in entries.map(Result::unwrap) {
            assert_eq!(entry.metadata().unwrap().uid(), SERVICE, "{entry:?}");
        }
    };
    daemon.json(&["restore", backup.to_str().unwrap()]);
    daemon.json(&["backup", backup.to_str().unwrap()]);
    assert_owned();
    daemon.start();
    for command in [&["key", "rotate"][..], &["ping"], &["backup", backup.to_str().unwrap()]] {
        daemon.json(command);
    }
    assert_eq!(bob.collect(&daemon), [parcel]);
    assert_owned();
}
