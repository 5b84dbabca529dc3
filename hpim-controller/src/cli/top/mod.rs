//! `hpim top`: the terminal, the keys, and the thread that asks the router.

mod model;
mod screen;

use std::io::IsTerminal;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{Receiver, sync_channel};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use model::Model;
use ratatui::DefaultTerminal;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyEvent, KeyEventKind, KeyModifiers};

use crate::control::{Answer, Filter, FlowRow, InterfaceRow, List, Request, client};

const REFRESH: Duration = Duration::from_secs(1);
const KEY_WAIT: Duration = Duration::from_millis(100);

struct Sample {
    taken: Instant,
    flows: Vec<FlowRow>,
    interfaces: Vec<InterfaceRow>,
}

impl Sample {
    fn take(socket: &Path, filter: &Filter) -> Result<Self> {
        let mut sample = Self { taken: Instant::now(), flows: Vec::new(), interfaces: Vec::new() };
        for (list, filter) in [(List::Flows, filter.clone()), (List::Interfaces, Filter::default())]
        {
            match client::ask(socket, &Request::Show(list, filter))? {
                Answer::Flows(rows) => sample.flows = rows,
                Answer::Interfaces(rows) => sample.interfaces = rows,
                _ => {}
            }
        }
        Ok(sample)
    }

    fn enter(self, model: &mut Model) {
        let lost = self.interfaces.into_iter().map(|row| (row.name, row.neighbors_lost));
        model.neighbors_lost = lost.filter(|&(_, lost)| lost > 0).collect();
        model.update(self.taken, self.flows);
    }
}

pub fn run(socket: PathBuf, filter: Filter) -> Result<()> {
    ensure!(
        std::io::stdout().is_terminal(),
        "`hpim top` needs a terminal; scripts can use `hpim show flows --json`"
    );
    let mut model = Model::default();
    Sample::take(&socket, &filter)?.enter(&mut model);
    let (sender, samples) = sync_channel(1);
    std::thread::spawn(move || {
        let mut effort = Duration::ZERO;
        loop {
            // A very long list is fetched less often, to leave the router its time.
            std::thread::sleep(REFRESH.max(4 * effort));
            let (start, sample) = (Instant::now(), Sample::take(&socket, &filter));
            effort = start.elapsed();
            if sender.send(sample).is_err() {
                return;
            }
        }
    });
    let outcome = interact(&mut ratatui::try_init()?, model, &samples);
    ratatui::restore();
    outcome
}

fn interact(
    terminal: &mut DefaultTerminal,
    mut model: Model,
    samples: &Receiver<Result<Sample>>,
) -> Result<()> {
    loop {
        match samples.try_recv() {
            Ok(Ok(sample)) => sample.enter(&mut model),
            Ok(Err(error)) => model.error = Some(format!("{error:#}")),
            Err(_) => {}
        }
        terminal.draw(|frame| screen::draw(frame, &mut model))?;
        if event::poll(KEY_WAIT)?
            && let Event::Key(key @ KeyEvent { kind: KeyEventKind::Press, .. }) = event::read()?
            && !handle_key(&mut model, key)
        {
            return Ok(());
        }
    }
}

/// Returns whether to go on.
fn handle_key(model: &mut Model, key: KeyEvent) -> bool {
    match key.code {
        KeyCode::Char('c') if key.modifiers.contains(KeyModifiers::CONTROL) => return false,
        KeyCode::Char(character) if model.typing => {
            model.edit_search(|search| search.push(character))
        }
        KeyCode::Backspace if model.typing => model.edit_search(|search| _ = search.pop()),
        KeyCode::Enter => model.typing = false,
        KeyCode::Esc => {
            model.typing = false;
            model.edit_search(String::clear);
        }
        KeyCode::Char('q') => return false,
        KeyCode::Char('/') => model.typing = true,
        KeyCode::Char('s') => model.next_order(),
        KeyCode::Char('r') => model.reverse(),
        KeyCode::Up | KeyCode::Char('k') => model.move_by(-1),
        KeyCode::Down | KeyCode::Char('j') => model.move_by(1),
        KeyCode::PageUp => model.move_by(-10),
        KeyCode::PageDown => model.move_by(10),
        KeyCode::Home => model.move_by(isize::MIN),
        KeyCode::End => model.move_by(isize::MAX),
        _ => {}
    }
    true
}
