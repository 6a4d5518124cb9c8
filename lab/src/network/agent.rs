//! One agent: a real child process with its own configuration, state directory and log.

use std::ffi::OsString;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus};
use std::sync::Mutex;

use anyhow::{Context, Result, ensure};
use toml::Table;

use super::config::merge;
use crate::process::Process;
use crate::wait::{eventually, lock};

/// A command that behaves as `p4pcc`.
#[derive(Clone, Debug)]
pub struct AgentProgram {
    pub path: PathBuf,
    /// What comes before p4pcc's own arguments.
    pub arguments: Vec<OsString>,
}

impl AgentProgram {
    pub fn at(path: impl Into<PathBuf>) -> Self {
        Self {
            path: path.into(),
            arguments: Vec::new(),
        }
    }

    /// The agent inside a `p4pcc-lab` binary.
    pub fn in_lab(path: impl Into<PathBuf>) -> Self {
        Self {
            path: path.into(),
            arguments: vec!["agent".into()],
        }
    }

    pub fn command(&self) -> Command {
        let mut command = Command::new(&self.path);
        command.args(&self.arguments).env("NO_COLOR", "1");
        command
    }
}

pub struct Agent {
    program: AgentProgram,
    directory: PathBuf,
    config: Mutex<Table>,
    process: Mutex<Option<Process>>,
}

impl Agent {
    /// Writes the configuration, with its paths inside `directory`, and starts nothing.
    pub fn new(program: AgentProgram, directory: PathBuf, config: Table) -> Result<Self> {
        fs::create_dir_all(&directory)?;
        let agent = Self {
            program,
            directory,
            config: Mutex::new(config),
            process: Mutex::default(),
        };
        agent.edit_config(|config| {
            for (key, path) in [
                ("state-dir", agent.state_dir()),
                ("control-socket", agent.socket()),
            ] {
                config
                    .entry(key)
                    .or_insert(path.display().to_string().into());
            }
        })?;
        Ok(agent)
    }

    /// Where the agent's files are, and its working directory. Tests may add their own.
    pub fn directory(&self) -> &Path {
        &self.directory
    }

    pub fn config_path(&self) -> PathBuf {
        self.directory.join("p4pcc.toml")
    }

    pub fn state_dir(&self) -> PathBuf {
        self.directory.join("state")
    }

    pub fn socket(&self) -> PathBuf {
        self.directory.join("control.sock")
    }

    pub fn program(&self) -> &AgentProgram {
        &self.program
    }

    /// Rewrites the configuration file. The agent sees it at its next start or reload.
    pub fn edit_config(&self, edit: impl FnOnce(&mut Table)) -> Result<()> {
        let mut config = lock(&self.config);
        edit(&mut config);
        Ok(fs::write(self.config_path(), config.to_string())?)
    }

    /// Adds TOML to the configuration file: tables merge, `[[arrays]]` grow, values replace.
    pub fn add_config(&self, toml: &str) -> Result<()> {
        let extra = toml.parse()?;
        self.edit_config(|config| merge(config, extra))
    }

    pub fn start(&self) -> Result<()> {
        self.start_with(|_| ())
    }

    /// Starts it with a changed command, such as one with more in its environment.
    pub fn start_with(&self, change: impl FnOnce(&mut Command)) -> Result<()> {
        let mut process = lock(&self.process);
        if let Some(running) = &mut *process {
            ensure!(running.status()?.is_some(), "the agent is running already");
        }
        let mut command = self.program.command();
        command
            .args(["run", "--config"])
            .arg(self.config_path())
            .current_dir(&self.directory);
        change(&mut command);
        *process = Some(Process::spawn(&mut command, &self.log_path())?);
        Ok(())
    }

    /// SIGKILL.
    pub fn kill(&self) {
        *lock(&self.process) = None;
    }

    /// SIGTERM, and waits for the exit.
    pub fn terminate(&self) -> Result<ExitStatus> {
        self.with_process(Process::terminate)
    }

    /// SIGKILL, then a new start on the same state.
    pub fn restart(&self) -> Result<()> {
        self.kill();
        self.start()
    }

    /// SIGHUP. [`Agent::reload`] also waits for the outcome.
    pub fn hang_up(&self) -> Result<()> {
        self.with_process(Process::hang_up)
    }

    /// `p4pcc reload`. If the file is refused, the error holds the reason.
    pub fn reload(&self) -> Result<()> {
        self.control(&["reload"]).map(drop)
    }

    /// For other signals, the process id, or waiting for an exit.
    pub fn with_process<T>(&self, act: impl FnOnce(&mut Process) -> Result<T>) -> Result<T> {
        act(lock(&self.process)
            .as_mut()
            .context("the agent is not started")?)
    }

    /// How the agent ended, if it ended by itself or by [`Agent::terminate`].
    pub fn exit_status(&self) -> Option<ExitStatus> {
        self.with_process(Process::status).ok()?
    }

    /// Runs `p4pcc ARGUMENTS --socket ...` and returns what it prints.
    pub fn control(&self, arguments: &[&str]) -> Result<String> {
        let output = self
            .program
            .command()
            .args(arguments)
            .arg("--socket")
            .arg(self.socket())
            .output()?;
        let complaint = String::from_utf8_lossy(&output.stderr);
        ensure!(
            output.status.success(),
            "p4pcc {}: {complaint}",
            arguments.join(" ")
        );
        Ok(String::from_utf8(output.stdout)?)
    }

    /// `p4pcc show WHAT --json`.
    pub fn show(&self, what: &str) -> Result<serde_json::Value> {
        Ok(serde_json::from_str(
            &self.control(&["show", what, "--json"])?,
        )?)
    }

    /// `p4pcc port N up|down`.
    pub fn set_port(&self, port: u32, up: bool) -> Result<()> {
        self.control(&["port", &port.to_string(), if up { "up" } else { "down" }])
            .map(drop)
    }

    /// All that the agent has logged, over all its starts.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.log_path()).unwrap_or_default()).into_owned()
    }

    /// Waits for a log line that contains `text`, and returns it.
    pub fn await_log(&self, text: &str) -> Result<String> {
        self.await_nth_log(1, text)
    }

    /// Waits for the `n`th such line, counting from 1.
    pub fn await_nth_log(&self, n: usize, text: &str) -> Result<String> {
        eventually(|| {
            let log = self.log();
            let line = log
                .lines()
                .filter(|line| line.contains(text))
                .nth(n.saturating_sub(1));
            line.map(str::to_owned)
                .with_context(|| format!("fewer than {n} log lines with {text:?}"))
        })
    }

    fn log_path(&self) -> PathBuf {
        self.directory.join("agent.log")
    }
}
