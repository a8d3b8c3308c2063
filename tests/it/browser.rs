//! Opens a page in headless Chromium, and asks it questions in JavaScript.

use std::path::Path;

use crate::support::{command, succeeded};

/// How a reader sees a page.
#[derive(Clone, Copy)]
pub struct Screen {
    pub width: u32,
    pub is_dark: bool,
}

pub const DESKTOP: Screen = Screen { width: 1280, is_dark: false };
pub const DARK_PHONE: Screen = Screen { width: 380, is_dark: true };

/// Says so where Chromium is missing. CI insists on it.
pub fn is_installed() -> bool {
    let is_installed = command("chromium").arg("--version").output().is_ok();
    if !is_installed {
        assert!(std::env::var_os("ASPECT_NEEDS_CHROMIUM").is_none(), "Chromium is not installed");
        eprintln!("skipped: the page was not opened, since Chromium is not installed");
    }
    is_installed
}

/// What each script gives as text, run in turn within the page.
pub fn ask<const N: usize>(page: &Path, screen: Screen, scripts: [&str; N]) -> [String; N] {
    // The page's policy allows no script and no eval, so a frame around it asks.
    // It writes hexadecimal, which HTML leaves alone.
    let frame = format!(
        r#"<script>function ask(page) {{
            let answers;
            with (page) answers = JSON.stringify([{scripts}].map(String));
            const bytes = [...new TextEncoder().encode(answers)];
            document.title = bytes.map(byte => byte.toString(16)).join(' ');
        }}</script>
        <iframe src="file://{path}" width={width} height=800 onload="ask(this.contentWindow)"></iframe>"#,
        scripts = scripts.map(|script| format!("({script})")).join(", "),
        path = page.display(),
        width = screen.width,
    );
    let folder = tempfile::tempdir().unwrap();
    let frame_path = folder.path().join("frame.html");
    std::fs::write(&frame_path, frame).unwrap();

    let mut chromium = command("chromium");
    chromium.env("HOME", folder.path());
    chromium.args(["--headless", "--no-sandbox", "--disable-background-networking"]);
    chromium.args(["--allow-file-access-from-files", "--dump-dom"]);
    chromium.arg(format!("--blink-settings=preferredColorScheme={}", u8::from(!screen.is_dark)));
    let dom = succeeded(chromium.arg(frame_path).output().unwrap());

    let title = dom.split_once("<title>").and_then(|(_, rest)| rest.split_once("</title>"));
    let (digits, _) = title.expect("a script failed");
    let bytes: Vec<u8> = digits.split(' ').map(|byte| u8::from_str_radix(byte, 16).unwrap()).collect();
    serde_json::from_slice::<Vec<String>>(&bytes).unwrap().try_into().unwrap()
}
