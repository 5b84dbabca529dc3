//! Drawing. Only the lines on the screen are built, however many flows there are.

use hpim_linux::printable;
use ratatui::Frame;
use ratatui::layout::Constraint::{Fill, Length};
use ratatui::layout::{Layout, Rect};
use ratatui::style::{Style, Stylize};
use ratatui::text::Line;
use ratatui::widgets::{Block, Borders, RenderDirection, Row, Sparkline, Table};

use super::model::{Flow, Model};
use crate::cli::numbers::{duration, milliseconds, scaled};
use crate::control::InputRow;

pub fn draw(frame: &mut Frame<'_>, model: &mut Model) {
    if frame.area().height < 10 {
        return frame.render_widget(Line::from("hpim top needs 10 lines"), frame.area());
    }
    let [summary, list, detail, keys] =
        Layout::vertical([Length(1), Fill(1), Length(6), Length(1)]).areas(frame.area());
    let (packets, bits) =
        model.lines().fold((0.0, 0.0), |(p, b), flow| (p + flow.packet_rate, b + flow.bit_rate));
    let order = format!("by {}{}", model.order, if model.reversed { ", reversed" } else { "" });
    let flaps = model.neighbors_lost.iter().map(|(name, lost)| format!("{lost} on {name}"));
    let flaps = match Vec::from_iter(flaps).join(", ") {
        none if none.is_empty() => none,
        list => printable(&format!("  neighbors lost: {list}")),
    };
    let totals = format!(
        "hpim  {} of {} flows  {} pkt/s  {} bit/s  {order}{flaps}",
        model.shown.len(),
        model.flows.len(),
        scaled(packets),
        scaled(bits)
    );
    frame.render_widget(
        model.error.as_deref().map_or(totals.bold(), |error| printable(error).red()),
        summary,
    );
    draw_list(frame, list, model);
    if let Some(flow) = model.current() {
        draw_detail(frame, detail, flow);
    }
    let help = match (model.typing, model.search.as_str()) {
        (true, search) => format!("filter: {search}_   Enter keep   Esc clear"),
        (false, "") => "q quit   s sort   r reverse   / filter   arrows select".into(),
        (false, search) => {
            format!("q quit   s sort   r reverse   Esc clear the filter \"{search}\"")
        }
    };
    frame.render_widget(help.dim(), keys);
}

fn draw_list(frame: &mut Frame<'_>, area: Rect, model: &mut Model) {
    let height = usize::from(area.height.saturating_sub(1)).max(1);
    model.scroll = model.scroll.clamp((model.selected + 1).saturating_sub(height), model.selected);
    let cells = |flow: &Flow| {
        let row = &flow.row;
        let [input, outputs] = [row.input.as_slice(), &row.outputs]
            .map(|names| if names.is_empty() { "-".into() } else { printable(&names.join(",")) });
        let [packets, bits, drops] =
            [flow.packet_rate, flow.bit_rate, row.drops() as f64].map(scaled);
        [
            row.source.to_string(),
            row.group.to_string(),
            packets,
            bits,
            drops,
            row.stream.as_ref().map_or("-".into(), |it| {
                it.checked_loss().map_or("?".into(), |lost| scaled(lost as f64))
            }),
            row.path.clone(),
            input,
            outputs,
        ]
    };
    let headings =
        ["SOURCE", "GROUP", "PKT/S", "BIT/S", "DROPS", "LOST", "PATH", "INPUT", "OUTPUTS"]
            .map(String::from);
    let lines: Vec<_> = std::iter::once(headings)
        .chain(model.lines().skip(model.scroll).take(height).map(cells))
        .collect();
    // On a narrow screen long addresses give way. The pane below has them whole.
    let most = (area.width.saturating_sub(44) / 2).max(8);
    let width = |column: usize| {
        lines
            .iter()
            .filter_map(|line| line.get(column))
            .map(|cell| cell.chars().count() as u16)
            .max()
            .unwrap_or(0)
            .min(most)
    };
    let widths = [
        Length(width(0)),
        Length(width(1)),
        Length(5),
        Length(5),
        Length(5),
        Length(5),
        Length(4),
        Length(width(7)),
        Fill(1),
    ];
    let rows = lines.into_iter().enumerate().map(|(number, line)| {
        let align = |(column, cell): (usize, String)| {
            if (2..6).contains(&column) {
                Line::from(cell).right_aligned()
            } else if column < 2 && cell.len() > most.into() {
                // Without the mark, the start of an address could be taken for another one.
                Line::from(format!("{cell:.kept$}…", kept = usize::from(most - 1)))
            } else {
                Line::from(cell)
            }
        };
        let style = match number {
            0 => Style::new().cyan().bold(),
            _ if number - 1 + model.scroll == model.selected => Style::new().reversed(),
            _ => Style::new(),
        };
        Row::new(line.into_iter().enumerate().map(align)).style(style)
    });
    frame.render_widget(Table::new(rows, widths), area);
}

fn input_in_words(input: &InputRow) -> String {
    let lost = input.lost.map_or("?".into(), |lost| scaled(lost as f64));
    let state = match input.skew_seconds {
        _ if !input.working => ", SILENT".into(),
        Some(skew) if skew > 0.0 => format!(", {} behind", milliseconds(skew)),
        _ => String::new(),
    };
    format!("{} ({}, {lost} lost{state})", input.name, scaled(input.packets as f64))
}

fn draw_detail(frame: &mut Frame<'_>, area: Rect, flow: &Flow) {
    let row = &flow.row;
    let peak = flow.history.iter().copied().fold(0.0, f32::max);
    let block = Block::new().borders(Borders::TOP).title(format!(
        "({}, {}), peak {} bit/s, {}, age {}, idle {} ",
        row.source,
        row.group,
        scaled(peak.into()),
        row.state,
        duration(row.age_seconds),
        row.idle_seconds.map_or("-".into(), duration)
    ));
    let path = row.path_reason.as_ref().map(|reason| printable(&format!("on TC: {reason}")));
    let heights = [
        Fill(1),
        Length(path.is_some().into()),
        Length(row.protect.is_some().into()),
        Length(1),
        Length(1),
    ];
    let [history, reason, inputs, counts, outputs] =
        Layout::vertical(heights).areas(block.inner(area));
    frame.render_widget(block, area);
    frame.render_widget(path.unwrap_or_default(), reason);
    if let Some(mode) = &row.protect {
        let words = Vec::from_iter(row.inputs.iter().map(input_in_words)).join(", ");
        frame.render_widget(printable(&format!("{mode}: {words}")), inputs);
    }
    let rates = flow.history.iter().map(|&rate| rate as u64);
    frame.render_widget(
        Sparkline::default().data(rates).direction(RenderDirection::RightToLeft).green(),
        history,
    );
    let [packets, rpf, ttl, refused] =
        [row.packets, row.rpf_failures, row.ttl_expired, row.refused]
            .map(|count| scaled(count as f64));
    let health = row.stream.as_ref().map(|it| match it.checked_loss() {
        Some(lost) => format!(
            "; {}: {lost} lost, {} reordered, {} duplicated",
            it.kind, it.reordered, it.duplicated
        ),
        None => format!("; {}: not checked", it.kind),
    });
    let sent = row.sent.iter().map(|(name, sent)| {
        format!(
            "{name} ({} sent, {} dropped)",
            scaled(sent.packets as f64),
            scaled(sent.drops as f64)
        )
    });
    frame.render_widget(
        format!(
            "{packets} packets accepted; dropped: {rpf} wrong input, {ttl} TTL, {refused} refused{}",
            health.unwrap_or_default()
        ),
        counts,
    );
    frame.render_widget(
        printable(&format!(
            "{} -> {}",
            row.input.as_deref().unwrap_or("no route"),
            Vec::from_iter(sent).join(", ")
        )),
        outputs,
    );
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;
    use std::time::{Duration, Instant};

    use ratatui::Terminal;
    use ratatui::backend::TestBackend;
    use ratatui::crossterm::event::KeyCode;

    use super::super::handle_key;
    use super::*;
    use crate::control::FlowRow;

    /// Flow n sends n packets of 1000 bytes in each second.
    fn model(flows: u32) -> Model {
        let (mut model, start) = (Model::default(), Instant::now());
        for second in 1..=3 {
            let row = |n: u32| FlowRow {
                source: Ipv4Addr::new(192, 168, 100, 100).into(),
                group: Ipv4Addr::from_bits(0xef00_0000 + n).into(),
                input: Some("eth0".into()),
                outputs: vec!["eth1".into(), "\u{1b}[2J".into()],
                path: "xdp".into(),
                packets: u64::from(n) * second,
                bytes: u64::from(n) * second * 1000,
                rpf_failures: u64::from(n == 7),
                ttl_expired: 0,
                refused: 0,
                tc_packets: 0,
                path_reason: None,
                shares: 0,
                peers: Vec::new(),
                state: "active".into(),
                packets_per_second: 0.0,
                bits_per_second: 0.0,
                age_seconds: 200.0,
                idle_seconds: Some(0.0),
                sent: Default::default(),
                stream: None,
                protect: None,
                inputs: Vec::new(),
                shared_routers: None,
                overheard_seconds: None,
            };
            model.update(start + Duration::from_secs(second), (1..=flows).map(row).collect());
        }
        model
    }

    /// The lines of the screen after these keys, with runs of spaces made one.
    fn screen(model: &mut Model, keys: &str, (width, height): (u16, u16)) -> Vec<String> {
        keys.chars().for_each(|key| {
            _ = handle_key(model, if key == '$' { KeyCode::End } else { KeyCode::Char(key) }.into())
        });
        let mut terminal = Terminal::new(TestBackend::new(width, height)).unwrap();
        let frame = terminal.draw(|frame| draw(frame, model)).unwrap();
        let lines = frame
            .buffer
            .content
            .chunks(width.into())
            .map(|line| line.iter().map(|cell| cell.symbol()).collect::<String>());
        lines.map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ")).collect()
    }

    #[test]
    fn a_hundred_thousand_flows_sort_scroll_and_filter_at_80_by_24() {
        let mut model = model(100_000);
        let first = screen(&mut model, "", (80, 24));
        assert_eq!(first[0], "hpim 100000 of 100000 flows 5.00G pkt/s 40.0T bit/s by bit/s");
        assert_eq!(
            first[2],
            r"192.168.100.100 239.1.134.160 100k 800M 0 - xdp eth0 eth1,\u{1b}[2J"
        );
        assert_eq!(first[18], "██");
        assert!(screen(&mut model, "$", (80, 24))[16].contains("239.0.0.1 1 8.00k"));
        assert!(screen(&mut model, "ss", (80, 24))[2].contains("239.0.0.7 7 56.0k 1"));
        assert!(screen(&mut model, "/239.1.2.", (80, 24))[0].starts_with("hpim 256 of 100000"));
    }

    #[test]
    fn an_address_that_is_cut_short_has_a_mark() {
        let mut model = model(1);
        model.flows[0].row.group = "ff05:1234:5678::abcd:1234".parse().unwrap();
        assert!(
            screen(&mut model, "", (80, 24))[2]
                .starts_with("192.168.100.100 ff05:1234:5678::a… 1 ")
        );
    }

    #[test]
    fn lost_neighbors_and_the_reason_for_tc_are_shown() {
        let mut model = model(1);
        model.neighbors_lost = vec![("eth0".into(), 3)];
        model.flows[0].row.path_reason = Some("eth0 receives on TC".into());
        let lines = screen(&mut model, "", (80, 24));
        assert!(lines[0].ends_with("by bit/s neighbors lost: 3 on eth0"), "{lines:#?}");
        assert_eq!(lines[20], "on TC: eth0 receives on TC");
    }

    #[test]
    fn a_protected_flows_inputs_are_shown() {
        let mut model = model(1);
        let input = |name: &str, lost, working| InputRow {
            name: name.into(),
            packets: 2000,
            accepted: 1000,
            lost: Some(lost),
            skew_seconds: Some(0.0015),
            working,
        };
        model.flows[0].row.protect = Some("merge".into());
        model.flows[0].row.inputs = vec![input("eth0", 7, false), input("eth2", 0, true)];
        let line = "merge: eth0 (2.00k, 7 lost, SILENT), eth2 (2.00k, 0 lost, 1.50ms behind)";
        assert_eq!(screen(&mut model, "", (80, 24))[20], line);
    }

    /// Moves down, up and to the end, and reverses the order.
    const KEYS: &str = "jk$r";

    #[test]
    fn without_flows_there_are_only_the_totals_the_headings_and_the_keys() {
        let mut lines = screen(&mut model(0), KEYS, (80, 24));
        assert!(lines.pop().unwrap().starts_with("q quit s sort"));
        assert_eq!(lines[0], "hpim 0 of 0 flows 0 pkt/s 0 bit/s by bit/s, reversed");
        assert_eq!(lines[1], "SOURCE GROUP PKT/S BIT/S DROPS LOST PATH INPUT OUTPUTS");
        assert!(lines[2..].iter().all(String::is_empty), "{lines:#?}");
    }

    #[test]
    fn a_large_screen_lists_the_flows_and_has_the_selected_one_at_the_bottom() {
        let lines = screen(&mut model(3), KEYS, (300, 90));
        for n in 1..=3 {
            let start =
                format!("192.168.100.100 239.0.0.{n} {n} {} 0 - xdp", scaled(8e3 * n as f64));
            assert!(lines[1 + n].starts_with(&start), "{lines:#?}");
        }
        assert!(lines[83].starts_with("(192.168.100.100, 239.0.0.1), peak 8.00k"), "{lines:#?}");
        assert_eq!(lines[87], "3 packets accepted; dropped: 0 wrong input, 0 TTL, 0 refused");
    }

    #[test]
    fn a_small_screen_is_cut_off_or_says_what_it_needs() {
        assert_eq!(screen(&mut model(3), KEYS, (30, 9))[..2], ["hpim top needs 10 lines", ""]);
        assert_eq!(screen(&mut model(3), KEYS, (1, 1)), ["h"]);
        let narrow = screen(&mut model(3), KEYS, (1, 10));
        assert_eq!([&narrow[0], &narrow[3], &narrow[9]], ["h", "(", "q"]);
        let low = screen(&mut model(3), "$", (80, 10));
        assert!(low[2].contains("239.0.0.1 1 8.00k"), "the one line is the selected one: {low:#?}");
    }
}
