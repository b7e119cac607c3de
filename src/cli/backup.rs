//! The commands `backup` and `restore`.

use std::io::Write;
use std::path::Path;

use serde::Serialize;

use super::output::printable;
use super::{CommandError, Output};
use crate::config::Config;
use crate::control::format::count;
use crate::daemon;
use crate::pki::NodeId;
use crate::store::{self, BackupContents, EarlierAccounts};

#[derive(Serialize)]
struct Report {
    id: NodeId,
    accounts: Option<u64>,
    warnings: Vec<String>,
    /// The folder to which a restore has moved the earlier accounts.
    #[serde(skip_serializing_if = "Option::is_none")]
    set_aside: Option<String>,
}

pub(super) async fn back_up(
    config: &Config,
    file: &Path,
    output: Output,
) -> Result<(), CommandError> {
    daemon::check_self_signed(config)?;
    let contents = store::back_up(&config.data_dir, config.database_url()?, file).await?;
    let is_whole = contents.flaws.is_empty();
    let shown = Report::of(contents).show("It holds private keys, so keep it safe.", output);
    // A script that makes backups unattended must find out.
    if !is_whole {
        return Err(CommandError::new(
            "the backup was written, but it is not complete; keep your earlier ones",
        ));
    }
    shown
}

pub(super) async fn restore(
    config: &Config,
    file: &Path,
    force: bool,
    output: Output,
) -> Result<(), CommandError> {
    let (contents, earlier) = store::restore(config, config.database_url()?, file, force).await?;
    let mut report = Report::of(contents);
    let fate = match earlier {
        EarlierAccounts::None => String::new(),
        EarlierAccounts::Erased => {
            "The accounts and messages that were here have been replaced.\n".into()
        }
        EarlierAccounts::SetAside(folder) => {
            let folder = report.set_aside.insert(folder.display().to_string());
            format!(
                "The accounts that were here are out of use. Since the backup has none or is not \
                complete,\nthey were moved to {folder}. Delete that folder if you do not need them.\n"
            )
        }
    };
    report.show(&format!("{fate}It is restored, and ready for `awalad run`."), output)
}

impl Report {
    fn of(contents: BackupContents) -> Self {
        let BackupContents { id, accounts, damaged_parcels, flaws: mut warnings } = contents;
        if damaged_parcels > 0 {
            warnings.push(format!("damage was found in {}", count(damaged_parcels, "parcel")));
        }
        Self { id, accounts, warnings, set_aside: None }
    }

    fn show(&self, remark: &str, output: Output) -> Result<(), CommandError> {
        for warning in &self.warnings {
            writeln!(std::io::stderr(), "awalad: in the backup, {}", printable(warning)).ok();
        }
        let accounts = match self.accounts {
            None => "an unknown number of accounts".into(),
            Some(0) => "no accounts".into(),
            Some(accounts) => count(accounts, "account"),
        };
        let text =
            format!("The gateway's id is {}.\nThe backup has {accounts}.\n{remark}", self.id);
        output.report(self, &printable(&text))
    }
}
