//! Progress on standard error, drawn only if that is a terminal.

use std::sync::Mutex;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};

static SHOWN: Mutex<Option<ProgressBar>> = Mutex::new(None);

/// It stays until the command prints something.
pub(crate) fn spinner(doing: &'static str) {
    show(ProgressBar::new_spinner(), "{spinner} {msg} {elapsed}", doing);
}

pub(crate) fn bar(doing: String, length: u32) -> ProgressBar {
    show(ProgressBar::new(length.into()), "{msg} {wide_bar} {human_pos}/{human_len} {eta}", doing)
}

fn show(
    bar: ProgressBar,
    template: &str,
    doing: impl Into<std::borrow::Cow<'static, str>>,
) -> ProgressBar {
    clear();
    bar.set_style(
        ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar()),
    );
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
