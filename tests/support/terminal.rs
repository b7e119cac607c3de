//! Runs a command on a pseudo-terminal, as a person at a keyboard would.

use std::fs::File;
use std::io::{ErrorKind, Read, Write};
use std::process::{Child, Command, ExitStatus};

use rustix::fs::{OFlags, fcntl_setfl};
use rustix::pty::{OpenptFlags, ioctl_tiocgptpeer, openpt, unlockpt};
use rustix::termios::{LocalModes, tcgetattr};

use super::until;

pub struct Terminal {
    keyboard: File,
    /// The command's end, which is kept open so that its settings outlast the command.
    device: File,
    child: Child,
    screen: Vec<u8>,
}

impl Terminal {
    pub fn run(mut command: Command) -> Self {
        let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
        let keyboard = File::from(openpt(flags).unwrap());
        unlockpt(&keyboard).unwrap();
        fcntl_setfl(&keyboard, OFlags::NONBLOCK).unwrap();
        let device = File::from(ioctl_tiocgptpeer(&keyboard, flags).unwrap());
        let end = || device.try_clone().unwrap();
        let child = command.stdin(end()).stdout(end()).stderr(end()).spawn().unwrap();
        Self { keyboard, device, child, screen: Vec::new() }
    }

    /// Returns all that has been shown so far.
    pub fn screen(&mut self) -> String {
        let end = self.keyboard.read_to_end(&mut self.screen).unwrap_err();
        assert_eq!(end.kind(), ErrorKind::WouldBlock);
        String::from_utf8_lossy(&self.screen).into()
    }

    /// Waits for `prompt` to be shown, and then types `keys`.
    pub fn answer(&mut self, prompt: &str, keys: &str) {
        until(prompt, || self.screen().contains(prompt).then_some(()));
        let mut keys = keys.as_bytes();
        until("the keys to be taken", || {
            self.screen();
            keys = &keys[self.keyboard.write(keys).unwrap_or(0)..];
            keys.is_empty().then_some(())
        });
    }

    /// Waits for the command to end, and checks that it has left the terminal as it found it.
    pub fn wait(&mut self) -> ExitStatus {
        let status = until("the command to end", || {
            self.screen();
            self.child.try_wait().unwrap()
        });
        let usual = LocalModes::ECHO | LocalModes::ICANON | LocalModes::ISIG;
        assert!(tcgetattr(&self.device).unwrap().local_modes.contains(usual));
        status
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        self.child.kill().ok();
        self.child.wait().ok();
    }
}
