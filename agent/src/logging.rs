//! Logs go to standard error, one event a line, whatever a peer put in its names.

use std::fmt;
use std::io::{self, IsTerminal, Write};

use tracing::field::Field;
use tracing::level_filters::LevelFilter;
use tracing::{Dispatch, dispatcher};
use tracing_subscriber::EnvFilter;
use tracing_subscriber::field::MakeExt;
use tracing_subscriber::fmt::format::{Writer, debug_fn};

use crate::config::LogFormat;
use crate::text;

/// `RUST_LOG` filters; the default is `info`.
pub fn init(format: LogFormat) {
    let filter = EnvFilter::builder()
        .with_default_directive(LevelFilter::INFO.into())
        .from_env_lossy();
    let color =
        io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none_or(|set| set.is_empty());
    // A program that embeds the agent keeps its own subscriber.
    let _ = dispatcher::set_global_default(subscriber(format, filter, color, io::stderr));
}

fn subscriber<W: Write + 'static>(
    format: LogFormat,
    filter: EnvFilter,
    color: bool,
    output: impl Fn() -> W + Send + Sync + 'static,
) -> Dispatch {
    // Reporting a failed write would panic when standard error is what failed.
    let builder = tracing_subscriber::fmt()
        .log_internal_errors(false)
        .with_env_filter(filter);
    match format {
        LogFormat::Text => {
            let fields = debug_fn(write_field).delimited(" ");
            builder
                .with_ansi(color)
                .with_target(false)
                .fmt_fields(fields)
                .with_writer(output)
                .into()
        }
        LogFormat::Json => builder
            .json()
            .flatten_event(true)
            .with_writer(move || EscapedJson(output()))
            .into(),
    }
}

fn write_field(line: &mut Writer<'_>, field: &Field, value: &dyn fmt::Debug) -> fmt::Result {
    if field.name() != "message" {
        write!(line, "{field}=")?;
    }
    line.write_str(&text::escape(&format!("{value:?}")))
}

/// Is given one whole event in each write.
struct EscapedJson<W>(W);

impl<W: Write> Write for EscapedJson<W> {
    fn write(&mut self, event: &[u8]) -> io::Result<usize> {
        self.0
            .write_all(text::escape_json(&String::from_utf8_lossy(event)).as_bytes())?;
        Ok(event.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOSTILE: &str = "a\n\x1b[2J\u{9b}\u{202e}é";

    fn logged(format: LogFormat) -> String {
        let file = tempfile::NamedTempFile::new().unwrap();
        let output = file.reopen().unwrap();
        let subscriber = subscriber(format, EnvFilter::new("info"), false, move || {
            output.try_clone().unwrap()
        });
        dispatcher::with_default(&subscriber, || {
            let _span = tracing::info_span!("session", pce = %HOSTILE).entered();
            tracing::info!(name = %HOSTILE, "refused {HOSTILE}");
            tracing::debug!("filtered out");
        });
        std::fs::read_to_string(file.path()).unwrap()
    }

    #[test]
    fn a_name_cannot_forge_a_line_of_text() {
        let name = r"a\n\u{1b}[2J\u{9b}\u{202e}é";
        let log = logged(LogFormat::Text);
        let event = log.split_once(" INFO ").unwrap().1;
        assert_eq!(
            event,
            format!("session{{pce={name}}}: refused {name} name={name}\n")
        );
    }

    #[test]
    fn json_keeps_the_name_and_is_safe_to_print() {
        let log = logged(LogFormat::Json);
        assert_eq!(text::escape(log.trim_end()), log.trim_end());
        let event: serde_json::Value = serde_json::from_str(&log).unwrap();
        assert_eq!(event["name"], HOSTILE);
        assert_eq!(event["level"], "INFO");
    }
}
