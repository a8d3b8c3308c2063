//! The HTML report, in headless Chromium.

use crate::browser::{self, DARK_PHONE, DESKTOP};
use crate::support::{Db, assert_has};

const HOSTILE: &str = "<img src=x onerror=document.title=1>";

#[test]
fn the_page_answers_on_its_first_screen_and_keeps_text_as_text() {
    let db = Db::site(100);
    db.run(&format!("create table site.\"{HOSTILE}\" (user_id bigint references site.users); insert into site.\"{HOSTILE}\" select id from site.users"));
    db.aspect("scale --schema site --into a --factor 2.5 --html run.html");
    db.aspect("scale --schema site --into b --factor 6");
    assert!(db.read("run.html").contains("Error by iteration") && !db.read("run.html").contains("<img"));
    // The first query's work is the square of the size, by far more than any noise.
    let square = "select count(*) from posts a, posts b where a.id + b.id < 0 or a.title < b.title";
    db.file(
        "q.sql",
        format!("-- name: all pairs\n{square};\n-- name: {HOSTILE}\nselect '{HOSTILE}' from topics"),
    );
    db.aspect("compare --schema site --with a,b --queries q.sql --runs 3 --html report.html");

    if !browser::is_installed() {
        return;
    }
    let page = db.folder.path().join("report.html");
    let backgrounds = [DESKTOP, DARK_PHONE].map(|screen| {
        let [finding, loaded, points, opened, fits, is_on_first_screen, background] = browser::ask(
            &page,
            screen,
            [
                "document.querySelector('.findings li').innerText",
                "document.images.length + document.scripts.length + performance.getEntriesByType('resource').length",
                "document.querySelector('.charts polyline').points.length",
                "document.querySelector('#section-2 summary').click(), document.querySelector('#section-2 pre').innerText",
                "document.documentElement.scrollWidth <= innerWidth",
                "document.querySelector('.findings li').getBoundingClientRect().bottom + scrollY < 800",
                "getComputedStyle(document.body).backgroundColor",
            ],
        );
        assert_has(&finding, "all pairs");
        assert_has(&finding, "times the rows");
        assert_eq!([loaded, points, fits, is_on_first_screen], ["0", "3", "true", "true"]);
        assert_has(&opened, HOSTILE);
        background
    });
    assert_ne!(backgrounds[0], backgrounds[1]);
}
