//! Progress on standard error, drawn only if that is a terminal.

use std::borrow::Cow;
use std::sync::Mutex;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};
use lapse_policy::printable;

static SHOWN: Mutex<Option<ProgressBar>> = Mutex::new(None);

/// The spinner stays until the command prints something.
pub(crate) fn spinner(doing: &'static str) {
    show(ProgressBar::new_spinner(), "{spinner} {msg} {elapsed}", doing);
}

pub(crate) fn bar(doing: String, length: u32) -> ProgressBar {
    show(ProgressBar::new(length.into()), "{msg} {wide_bar} {human_pos}/{human_len} {eta}", doing)
}

/// For work in stages, each of which says how far it is and what is next.
pub(crate) fn stages(doing: String) -> impl Fn(usize, usize, &str) {
    let bar = show(ProgressBar::new(0), "{prefix} {bar:30} {pos}/{len} {elapsed} {wide_msg}", "");
    bar.set_prefix(doing);
    move |done, all, next| {
        bar.set_length(all as u64);
        bar.set_position(done as u64);
        bar.set_message(printable(next));
    }
}

fn show(bar: ProgressBar, template: &str, doing: impl Into<Cow<'static, str>>) -> ProgressBar {
    clear();
    let style = ProgressStyle::with_template(template);
    bar.set_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()));
    bar.set_message(doing);
    bar.enable_steady_tick(Duration::from_millis(100));
    if let Ok(mut shown) = SHOWN.lock() {
        *shown = Some(bar.clone());
    }
    bar
}

pub(crate) fn clear() {
    if let Some(bar) = SHOWN.lock().ok().and_then(|mut shown| shown.take()) {
        bar.finish_and_clear();
    }
}
