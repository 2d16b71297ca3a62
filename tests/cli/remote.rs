//! Inputs behind URLs and names on the Hub. Every server is one that the test starts on loopback.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use serde_json::json;

use crate::sandbox::Sandbox;
use crate::server::{Request, Response, Server};

const OPTIONS: &str = "--tokenizer pool --seq-len 256";

/// Also has `big.jsonl`, which is three blocks long, and its store `local`.
fn with_big_shard() -> (Sandbox, Arc<Vec<u8>>) {
    let mut sandbox = Sandbox::with_stores();
    sandbox.set("TOKENSIFT_RETRIES", 2);
    sandbox.write_documents(
        "big.jsonl",
        (0..9000).map(|n| format!("The heron waits {n}. ").repeat(50)),
    );
    sandbox.run(&format!("tokenize big.jsonl {OPTIONS} --out local"));
    let file = std::fs::read(sandbox.path("big.jsonl")).unwrap();
    (sandbox, file.into())
}

#[track_caller]
fn assert_same_rows(sandbox: &Sandbox, first: &str, second: &str) {
    let [first, second] = [first, second].map(|store| {
        sandbox.run(&format!("export {store} --format nanogpt --out {store}-ids --overwrite"));
        sandbox.files(&format!("{store}-ids")).remove("train.bin").unwrap()
    });
    assert!(first == second);
}

#[test]
fn a_flaky_or_simple_web_server_gives_the_local_files_rows() {
    let (sandbox, file) = with_big_shard();
    let ways: [fn(&Request, &[u8]) -> Response; 4] = [
        |request, file| match request.number % 3 {
            0 => Response::new(503, ""),
            _ => Response::file(request, file).with("ETag", "\"a\""),
        },
        |request, file| Response {
            cut: request.number == 2,
            ..Response::file(request, file).with("ETag", "\"a\"")
        },
        |request, file| Response { cut: request.number == 2, ..Response::file(request, file) },
        |_, file| Response::new(200, file).with("Last-Modified", "Sun, 06 Nov 1994 08:49:37 GMT"),
    ];
    for (number, way) in ways.into_iter().enumerate() {
        let file = file.clone();
        let server = Server::start(move |request| way(request, &file));
        let line = format!(
            "tokenize {}/a/big.jsonl?signature=SECRET {OPTIONS} --out web{number}",
            server.url
        );
        sandbox.run(&line);
        assert_same_rows(&sandbox, "local", &format!("web{number}"));
        assert_eq!(sandbox.run(&line)["reused"], true);
        assert!(
            server.requests().iter().all(|request| request.path == "/a/big.jsonl?signature=SECRET")
        );
        assert!(!sandbox.text(&format!("inspect web{number} --json")).contains("SECRET"));
    }
}

#[test]
fn a_failing_server_is_retried_a_few_times_is_never_skipped_and_costs_no_finished_part() {
    let (sandbox, file) = with_big_shard();
    let broken = Arc::new(AtomicBool::new(true));
    let is_last = |request: &Request| request.headers["range"].starts_with("bytes=8388608");
    let server = Server::start({
        let broken = broken.clone();
        move |request| match request.path.split('?').next().unwrap() {
            "/big.jsonl" if is_last(request) && broken.load(Ordering::SeqCst) => {
                Response::new(500, "")
            }
            "/big.jsonl" => Response::file(request, &file).with("ETag", "\"a\""),
            "/moving.jsonl" => Response::file(request, &file).with("ETag", request.number),
            _ => Response::new(404, ""),
        }
    });
    let line = |name: &str, out: &str| {
        format!(
            "tokenize {}/{name}?key=SECRET {OPTIONS} --on-error skip --part-size 1 --out {out}",
            server.url
        )
    };
    let failure = sandbox.command(&line("big.jsonl", "web")).output().unwrap();
    let message = String::from_utf8_lossy(&failure.stderr);
    assert!(
        message.contains("/big.jsonl, line ")
            && message.contains("500")
            && !message.contains("SECRET"),
        "{message}"
    );
    assert_eq!(server.requests().iter().filter(|request| is_last(request)).count(), 3);
    broken.store(false, Ordering::SeqCst);
    assert!(sandbox.log(&line("big.jsonl", "web")).contains("going on from the checkpoint"));
    assert_same_rows(&sandbox, "local", "web");
    sandbox.refuses(&line("absent.jsonl", "out"), 1, &["/absent.jsonl: ", "404"]);
    sandbox.refuses(&line("moving.jsonl", "out"), 1, &["has changed on the server"]);
    sandbox.refuses(
        &format!("tokenize ftp://127.0.0.1/a {OPTIONS} --out out"),
        1,
        &["is not an s3://"],
    );
}

const COMMIT: &str = "c0ffee";

/// A Hub with the data set `lab/texts` and the model `lab/tiny`. It lists two entries per page, and
/// sends downloads to a second server.
fn hub(data: BTreeMap<String, Vec<u8>>, model: BTreeMap<String, Vec<u8>>) -> (Server, Server) {
    let repositories =
        Arc::new([("datasets", "datasets/lab/texts", data), ("models", "lab/tiny", model)]);
    let files = Server::start({
        let repositories = repositories.clone();
        move |request| {
            let path = request.path.replace("%20", " ");
            let found = repositories.iter().find_map(|(_, name, files)| {
                files.get(path.strip_prefix(&format!("/{name}/resolve/{COMMIT}/"))?)
            });
            found.map_or(Response::new(404, ""), |file| Response::file(request, file))
        }
    });
    let downloads = files.url.clone();
    let api = Server::start(move |request| {
        let (path, query) = request.path.split_once('?').unwrap_or((&request.path, ""));
        let found = repositories.iter().find_map(|(kind, name, files)| {
            Some((
                files,
                path.strip_prefix(&format!(
                    "/api/{kind}/{}/",
                    name.trim_start_matches("datasets/")
                ))?,
            ))
        });
        let (files, call) = match found {
            _ if request
                .headers
                .get("authorization")
                .is_none_or(|token| token != "Bearer made-up") =>
            {
                return Response::new(401, "");
            }
            _ if request.number == 1 => return Response::new(429, ""),
            _ if path.contains("/resolve/") => {
                return Response::new(302, "").with("Location", format!("{downloads}{path}"));
            }
            Some((_, "revision/main" | "revision/refs%2Fconvert%2Fparquet")) => {
                return Response::new(200, json!({"sha": COMMIT}).to_string());
            }
            Some(found) if found.1.starts_with("tree/c0ffee") => found,
            _ => return Response::new(404, ""),
        };
        let folder = format!("{}/", &call["tree/c0ffee".len()..]);
        let entry = |(name, file): (&String, &Vec<u8>)| {
            Some(match name.strip_prefix(&folder[1..])?.split_once('/') {
                Some((inner, _)) if !query.contains("recursive=true") => {
                    json!({"type": "directory", "path": format!("{}{inner}", &folder[1..]), "oid": "d"})
                }
                _ => {
                    json!({"type": "file", "path": name, "size": file.len(), "oid": format!("{name}-1")})
                }
            })
        };
        let mut entries: Vec<_> = files.iter().filter_map(entry).collect();
        entries.dedup();
        let (options, page) = query
            .split_once("&cursor=")
            .map_or((query, 0), |(options, page)| (options, page.parse().unwrap()));
        let response =
            Response::new(200, json!(entries.chunks(2).nth(page).unwrap_or_default()).to_string());
        let next = format!(
            "<http://{}{path}?{options}&cursor={}>; rel=\"next\"",
            request.headers["host"],
            page + 1
        );
        if 2 * page + 2 < entries.len() { response.with("Link", next) } else { response }
    });
    (api, files)
}

#[test]
fn data_tokenizers_and_models_come_from_the_hub_by_name() {
    let mut sandbox = Sandbox::with_model();
    (0..5).for_each(|n| {
        sandbox.write_documents(
            &format!("repo/en/train {n}.jsonl"),
            (0..9).map(|m| format!("cat {n} {m}")),
        )
    });
    sandbox.write("repo/en/README.md", "not data");
    sandbox.write("repo/de/train.txt", "Katze\n");
    let (api, downloads) = hub(sandbox.files("repo"), sandbox.files("warm"));
    sandbox.set("HF_ENDPOINT", &api.url);
    sandbox.set("HF_HUB_OFFLINE", 0);
    sandbox.refuses(
        "eval lab/tiny --data pool",
        1,
        &["lab/tiny: no such file or folder here", "401", "HF_TOKEN"],
    );
    sandbox.set("HF_TOKEN", "made-up");

    for (number, (remote, local)) in [
        ("", "repo"),
        ("/en", "repo/en"),
        ("/en/train*.jsonl", "repo/en/train*.jsonl"),
        ("/*/train*", "repo/*/train*"),
        ("@refs/convert/parquet/en/train 3.jsonl", "repo/en/train 3.jsonl"),
    ]
    .into_iter()
    .enumerate()
    {
        sandbox.run(&format!("tokenize `hf://datasets/lab/texts{remote}` --tokenizer lab/tiny --seq-len 8 --out hub{number}"));
        sandbox.run(&format!(
            "tokenize `{local}` --tokenizer pool --seq-len 8 --out local --overwrite"
        ));
        let rows = |store: &str| {
            ["source", "input_ids"].map(|column| {
                sandbox.column(&format!("select {column} from {store} order by row_id"))
            })
        };
        assert_eq!(rows(&format!("hub{number}")), rows("local"));
    }
    assert_eq!(sandbox.run("export hub4 --format jsonl --out documents")["documents"], 9);
    let fetched = |name: &str| {
        downloads.requests().iter().filter(|request| request.path.ends_with(name)).count()
    };
    assert_eq!(["/tokenizer.json", "/model.safetensors"].map(fetched), [1, 0]);

    assert_eq!(sandbox.loss("lab/tiny", "target"), sandbox.loss("warm", "target"));
    sandbox.run("train pool --model hf://lab/tiny@main --steps 1 --out trained");
    assert_eq!(["/model.safetensors", "/optimizer.safetensors"].map(fetched), [1, 0]);
    assert!(
        downloads.requests().iter().all(|request| !request.headers.contains_key("authorization"))
    );
    sandbox.refuses("eval lab/absent --data pool", 1, &["lab/absent", "404"]);
    sandbox.refuses(
        &format!("tokenize hf://datasets/lab/texts/fr {OPTIONS} --out out"),
        1,
        &["no file has this name"],
    );

    let asked = api.requests().len();
    sandbox.refuses("eval repo/absent --data pool", 1, &["repo/absent: No such file"]);
    sandbox.set("HF_HUB_OFFLINE", 1);
    assert_eq!(sandbox.loss("lab/tiny", "target"), sandbox.loss("warm", "target"));
    assert_eq!(api.requests().len(), asked);
}

#[test]
#[ignore = "needs Python with tests/python/requirements.txt"]
fn s3_gives_the_local_files_rows_over_more_than_one_page_of_names() {
    let (mut sandbox, _) = with_big_shard();
    (0..1010).for_each(|n| sandbox.write(&format!("bucket/many/{n:04}.txt"), format!("cat {n}")));
    sandbox.write("bucket/many/_SUCCESS", "");
    sandbox.python("make_forms.py", "big.jsonl bucket/forms");
    let _moto = sandbox.serve_s3();
    for path in [
        "many",
        "many/1*.txt",
        "forms/none.parquet",
        "forms/lz4.feather",
        "forms/saved/",
        "forms/*.xz",
    ] {
        sandbox.run(&format!("tokenize s3://bucket/{path} {OPTIONS} --out s3 --overwrite"));
        sandbox.run(&format!("tokenize bucket/{path} {OPTIONS} --out disk --overwrite"));
        assert_same_rows(&sandbox, "s3", "disk");
    }
    assert_eq!(sandbox.run("export s3 --format jsonl --out documents")["documents"], 9000);
    sandbox.refuses(
        &format!("tokenize s3://bucket/absent {OPTIONS} --out out"),
        1,
        &["s3://bucket/absent: no file"],
    );
    sandbox.refuses(
        &format!("tokenize s3://absent/a {OPTIONS} --out out"),
        1,
        &["s3://absent/a", "NoSuchBucket"],
    );
}

#[test]
#[ignore = "needs Python with tests/python/requirements.txt"]
fn https_is_read_only_from_a_server_that_is_trusted() {
    let (mut sandbox, _) = with_big_shard();
    let (_server, url) = sandbox.serve("serve_https.py", "");
    let line = format!("tokenize {url}/big.jsonl {OPTIONS}");
    sandbox.refuses(&format!("{line} --out out"), 1, &["certificate"]);
    sandbox.set("SSL_CERT_FILE", sandbox.path("certificate.pem").display());
    sandbox.run(&format!("{line} --out web"));
    assert_same_rows(&sandbox, "local", "web");
}
