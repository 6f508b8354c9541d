//! Lapse's pages, as Chromium sees them.

use std::process::Command;

use crate::support::World;

impl World {
    fn in_chromium(&self, page: &str, action: &str) -> String {
        let as_root = Command::new("id").arg("-u").output().unwrap().stdout == b"0\n";
        let done = Command::new("chromium")
            .args([
                "--headless",
                "--disable-gpu",
                "--no-first-run",
                "--disable-background-networking",
            ])
            .args([
                "--disable-component-update",
                "--host-resolver-rules=MAP * ~NOTFOUND",
                "--allow-file-access-from-files",
            ])
            .args(as_root.then_some("--no-sandbox"))
            .arg(format!("--user-data-dir={}/{}/chromium", self.servers.scratch, self.name))
            .args([action, &format!("file://{page}")])
            .output()
            .expect("`make test-deploy` installs Chromium");
        assert!(done.status.success(), "{done:?}");
        String::from_utf8(done.stdout).unwrap()
    }

    pub(super) fn dom(&self, page: &str) -> String {
        self.in_chromium(page, "--dump-dom")
    }

    pub(super) fn printed_sheets(&self, page: &str) -> usize {
        self.in_chromium(page, &format!("--print-to-pdf={page}.pdf"));
        String::from_utf8_lossy(&std::fs::read(format!("{page}.pdf")).unwrap())
            .matches("/Type /Page\n")
            .count()
    }

    /// Whether the page, and each of its sections, needs no sideways scrolling on a screen 390 px wide.
    pub(super) fn fits_a_phone(&self, page: &str) -> bool {
        let measure =
            "document.title = 'fits ' + [...this.contentDocument.querySelectorAll('html, section')]
            .every(part => part.scrollWidth <= part.clientWidth)";
        let frame = format!(
            r#"<iframe src="file://{page}" width="390" height="800" onload="{measure}"></iframe>"#
        );
        self.dom(&self.file("phone.html", frame)).contains("<title>fits true")
    }
}
