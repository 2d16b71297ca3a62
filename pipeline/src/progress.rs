//! Progress on standard error: a bar on a terminal, and now and then a line in a log.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use indicatif::{HumanCount, HumanDuration, ProgressBar, ProgressDrawTarget, ProgressStyle};

use crate::terminal::{is_follower, log};

const LOG_EVERY: Duration = Duration::from_secs(20);

pub(crate) struct Progress {
    bar: ProgressBar,
    started: Instant,
    state: Mutex<State>,
}

struct State {
    tokens: usize,
    logged: Instant,
}

impl Progress {
    /// A task of `total` units, of which `done` lie behind us.
    pub fn new(label: &str, done: u64, total: u64) -> Self {
        let style =
            ProgressStyle::with_template("{prefix} {wide_bar} {percent:>3}%  {msg}{eta} left");
        let bar = ProgressBar::new(total).with_prefix(label.to_owned()).with_position(done);
        bar.set_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()));
        if is_follower() {
            bar.set_draw_target(ProgressDrawTarget::hidden());
        }
        bar.reset_eta();
        Self {
            bar,
            started: Instant::now(),
            state: Mutex::new(State { tokens: 0, logged: Instant::now() }),
        }
    }

    /// Counts `units` as done before now.
    pub fn skip(&self, units: u64) {
        self.bar.inc(units);
        self.bar.reset_eta();
    }

    /// Records more units of work, the tokens in them if that is known, and the latest loss.
    pub fn advance(&self, units: u64, tokens: usize, loss: Option<f64>) {
        let Ok(mut state) = self.state.lock() else { return };
        state.tokens += tokens;
        let mut message = loss.map_or(String::new(), |loss| format!("loss {loss:.3}  "));
        if state.tokens > 0 {
            let rate = state.tokens as f64 / self.started.elapsed().as_secs_f64();
            message += &format!("{} tokens/s  ", HumanCount(rate as u64));
        }
        self.bar.inc(units);
        if self.bar.is_hidden() && state.logged.elapsed() >= LOG_EVERY {
            state.logged = Instant::now();
            let percent = 100 * self.bar.position() / self.bar.length().unwrap_or(1).max(1);
            log(format!(
                "{}: {percent}%  {message}{} left",
                self.bar.prefix(),
                HumanDuration(self.bar.eta())
            ));
        }
        self.bar.set_message(message);
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}
