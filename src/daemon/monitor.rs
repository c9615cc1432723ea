//! Looks at the gateway now and then: for the kernel's drops, and for the trends that health goes by.

use std::sync::Arc;
use std::time::{Duration, Instant};

use engine::command::Command;

use crate::api::Control;

const PERIOD: Duration = Duration::from_secs(1);

pub async fn watch(control: Arc<Control>, mut noted_drops: u64) {
    let mut last_look = Instant::now();
    loop {
        tokio::time::sleep(PERIOD).await;
        let datagrams = control.kernel_drops().saturating_sub(noted_drops);
        if datagrams == 0 || control.try_send(Command::NoteKernelDrops { datagrams, within: last_look.elapsed() }) {
            noted_drops += datagrams;
            last_look = Instant::now();
        }
        control.sample_trends().await;
    }
}
