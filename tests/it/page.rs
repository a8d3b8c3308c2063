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

#[test]
fn a_rehearsal_starts_with_its_timeline_and_shows_no_rows() {
    let db = Db::new(crate::rehearse::SHOP);
    db.file(
        "q.sql",
        format!("-- name: {HOSTILE}\nselect pg_sleep(600);\n-- name: all\nselect email from customers"),
    );
    let options = "--tools none --until +1y --steps 2 --workload q.sql --timeout 1s --html report.html";
    db.aspect(&format!("rehearse --schema shop {options} --to-db {}", Db::new("").url));
    assert!(!db.read("report.html").contains("@example.com"));

    if !browser::is_installed() {
        return;
    }
    let page = db.folder.path().join("report.html");
    for screen in [DESKTOP, DARK_PHONE] {
        let [lane, linked, trust, images, crosses, fits, is_on_first_screen] = browser::ask(
            &page,
            screen,
            [
                "document.querySelector('.lane:has(.track .broken)').innerText",
                "document.querySelector(document.querySelector('.lane a').hash + ' pre').innerText",
                "document.querySelector('.card').innerText",
                "document.images.length",
                "document.querySelectorAll('details')[0].querySelectorAll('path.timeout').length",
                "document.documentElement.scrollWidth <= innerWidth",
                "document.querySelector('.row svg').getBoundingClientRect().top < 800",
            ],
        );
        assert_has(&lane, HOSTILE);
        assert_eq!(linked, "select pg_sleep(600)");
        assert_has(&trust, "How far to trust it");
        assert_eq!([images, crosses, fits, is_on_first_screen], ["0", "2", "true", "true"]);
    }
}
