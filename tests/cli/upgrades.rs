//! What an earlier release has got wrong is not taken for done, and all else is.

use candle_core::{Device, Tensor};
use serde_json::Value;
use tokensift_datasets::{read_json, write_json};
use tokensift_lm::Model;

use crate::sandbox::{Sandbox, repository};

#[test]
fn only_results_that_have_been_corrected_since_are_made_again() {
    let fixture = repository().join("tests/fixtures/corrected-after-5588132");
    let sandbox = Sandbox::empty();
    let files = sandbox.files(fixture.to_str().unwrap());
    files.iter().for_each(|(name, bytes)| sandbox.write(name, bytes));
    for line in std::str::from_utf8(&files["commands.txt"]).unwrap().lines() {
        let [verdict, name, command] = line.splitn(3, ' ').collect::<Vec<_>>()[..] else {
            panic!()
        };
        let mut line = format!("{command} --out made/{name}");
        sandbox.run(&format!("inspect made/{name}"));
        if command.starts_with("tokenize") {
            sandbox.run(&format!("export made/{name} --format nanogpt --out ids-{name}"));
        }
        if verdict == "wrong" {
            sandbox.refuses(&line, 1, &["holds another result", "--overwrite"]);
            line += " --overwrite";
        }
        assert_eq!(sandbox.run(&line)["reused"], verdict == "right", "{line}");
        assert_eq!(sandbox.run(&line)["reused"], true, "{line}");
    }
}

#[test]
fn a_scorer_is_fitted_again_only_if_its_proxy_needs_a_shorter_step_than_it_had() {
    let sandbox = Sandbox::with_model();
    // The last id is in no row, so its embedding only adds to the weights' norm.
    let mut model = Model::load(&sandbox.path("warm"), &Device::Cpu).unwrap();
    let table = model.params().get("embedding").unwrap();
    let last = table.dim(0).unwrap() - 1;
    let parts = [table.narrow(0, 0, last), table.narrow(0, last, 1).and_then(|own| own + 1e3)];
    model.params_mut().set("embedding", Tensor::cat(&parts.map(Result::unwrap), 0).unwrap());
    for (name, bytes) in sandbox.files("warm").into_iter().filter(|own| own.0.contains("tokenizer"))
    {
        sandbox.write(&format!("sharp/{name}"), bytes);
    }
    model.save(&sandbox.path("sharp"), Default::default()).unwrap();

    for (proxy, is_wrong) in [("warm", false), ("sharp", true)] {
        let line =
            format!("fit bliss pool --target target --proxy {proxy} --steps 2 --out by_{proxy}");
        sandbox.run(&line);
        let step = sandbox.number(&format!("select max(difference_step) from by_{proxy}"));
        assert_eq!(step < 1e-4, is_wrong);
        let path = sandbox.path(&format!("by_{proxy}/_manifest.json"));
        let mut manifest: Value = read_json(&path).unwrap();
        manifest.as_object_mut().unwrap().remove("revision").unwrap();
        write_json(&path, &manifest).unwrap();
        match is_wrong {
            true => sandbox.refuses(&line, 1, &["too long a step", "--overwrite"]),
            false => assert_eq!(sandbox.run(&line)["reused"], true),
        }
    }
}
