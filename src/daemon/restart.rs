//! Whether a restart would succeed. The running gateway asks the installed program, which alone knows its settings.

use std::io::{self, Read, Write};
use std::path::Path;
use std::process::Stdio;

use format::handover::{self, Running};

use super::handover::installed_program;
use super::last_list::LastList;
use super::sockets::{addresses, listen_error, try_to_bind};
use super::{Daemon, DaemonError};
use crate::api::Failure;
use crate::config::Config;

impl Daemon {
    pub(super) async fn check_restart(&self) -> Result<(), Failure> {
        if let Some(error) = self.role.control.store_health().error {
            return Err(Failure::unavailable(format!("a restart would lose usage, because the store {error}")));
        }
        let question = [vec![handover::FORMAT], format::encode(&describe(&self.config))].concat();
        let mut command = installed_program();
        command.arg("--config").arg(&self.config.path).arg("check-restart");
        command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::piped());
        let program = command.get_program().display().to_string();
        let ask = move || {
            let mut child = command.spawn()?;
            // One that does not know the command ends without reading, and says so.
            let _ = child.stdin.take().map(|mut input| input.write_all(&question));
            child.wait_with_output()
        };
        let answer = tokio::task::spawn_blocking(ask).await.map_err(io::Error::other).flatten();
        let answer = answer.map_err(|error| Failure::conflict(format!("{program} cannot be run: {error}")))?;
        let said = String::from_utf8_lossy(&answer.stderr);
        match answer.status.code() {
            Some(0) => Ok(()),
            Some(1) => Err(Failure::invalid(said.trim().trim_start_matches("error: "))),
            _ => Err(Failure::conflict(format!(
                "{program} cannot take over from a running gateway; is it an older release?"
            ))),
        }
    }
}

/// The installed program's side. The running gateway describes itself on standard input.
pub fn answer_restart_check(settings: &Path) -> Result<(), DaemonError> {
    let refuse = |cause: &str| Err(DaemonError::CannotTakeOver(cause.into()));
    let mut question = Vec::new();
    io::stdin().read_to_end(&mut question)?;
    let running = question.strip_prefix(&[handover::FORMAT]).and_then(|rest| format::decode::<Running>(rest).ok());
    let Some(running) = running.filter(|running| running.state_format <= format::state::FORMAT) else {
        return refuse("the installed program is an older release than the running one");
    };
    let config = Config::load(settings)?;
    let next = describe(&config);
    if (&next.state_dir, &next.cluster, next.is_shadow) != (&running.state_dir, &running.cluster, running.is_shadow) {
        return refuse("the settings name another state, or begin or end a shadow run; stop the gateway and start it");
    }
    if running.has_billing && !next.has_billing {
        return refuse(
            "the new settings have no billing server; if that is meant, run `flowtally reload --force` first",
        );
    }
    LastList::beside(&config, config.list.as_ref()).check().or_else(|cut| refuse(&cut.to_string()))?;
    for (setting, mut address, is_tcp) in addresses(&config.fixed) {
        // The running gateway has that port, so only the address can be tried.
        let failed = listen_error(setting, address);
        if running.ports.contains(&address.port()) {
            address.set_port(0);
        }
        try_to_bind(address, is_tcp).map_err(failed)?;
    }
    Ok(())
}

fn describe(config: &Config) -> Running {
    let fixed = &config.fixed;
    Running {
        state_format: format::state::FORMAT,
        state_dir: fixed.places.state_dir.clone(),
        cluster: fixed.cluster.as_ref().map(ToString::to_string),
        is_shadow: fixed.shadow.is_some(),
        has_billing: config.engine.has_billing(),
        ports: addresses(fixed).map(|(_, address, _)| address.port()).collect(),
    }
}
