//! The HTML report, in headless Chromium.

use chromiumoxide::cdp::browser_protocol::emulation::{MediaFeature, SetDeviceMetricsOverrideParams};
use chromiumoxide::{Browser, BrowserConfig};
use futures_util::StreamExt;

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

    let Ok(config) =
        BrowserConfig::builder().no_sandbox().user_data_dir(db.folder.path().join("browser")).build()
    else {
        assert!(std::env::var_os("ASPECT_NEEDS_CHROMIUM").is_none(), "Chromium is not installed");
        return eprintln!("skipped: the page was not opened, since Chromium is not installed");
    };
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        let (mut browser, mut events) = Browser::launch(config).await.unwrap();
        tokio::spawn(async move { while events.next().await.is_some() {} });
        let page = browser.new_page(format!("file://{}/report.html", db.folder.path().display())).await.unwrap();
        page.wait_for_navigation().await.unwrap();
        let ask = async |script: &str| page.evaluate(format!("String({script})")).await.unwrap().into_value::<String>().unwrap();
        assert_has(&ask("document.querySelector('.findings li').innerText").await, "all pairs");
        assert_has(&ask("document.querySelector('.findings li').innerText").await, "times the rows");
        assert_eq!(ask("document.images.length + document.scripts.length + performance.getEntriesByType('resource').length").await, "0");
        assert_eq!(ask("document.querySelector('.charts polyline').points.length").await, "3");

        page.find_element("#section-2 summary").await.unwrap().click().await.unwrap();
        assert_has(&ask("document.querySelector('#section-2 pre').innerText").await, HOSTILE);
        let mut backgrounds = Vec::new();
        for (width, scheme) in [(1280, "light"), (380, "dark")] {
            page.execute(SetDeviceMetricsOverrideParams::new(width, 800, 1.0, false)).await.unwrap();
            page.emulate_media_features(vec![MediaFeature::new("prefers-color-scheme", scheme)]).await.unwrap();
            assert_eq!(ask("document.documentElement.scrollWidth <= innerWidth").await, "true");
            assert_eq!(ask("document.querySelector('.findings li').getBoundingClientRect().bottom + scrollY < 800").await, "true");
            backgrounds.push(ask("getComputedStyle(document.body).backgroundColor").await);
        }
        assert_ne!(backgrounds[0], backgrounds[1]);
        browser.close().await.unwrap();
    });
}
