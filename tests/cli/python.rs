//! What we write, read by the Python libraries that users will read it with.

use serde_json::json;

use crate::sandbox::Sandbox;

#[test]
#[ignore = "needs Python with tests/python/requirements.txt"]
fn pyarrow_opens_every_table_folder() {
    let sandbox = Sandbox::with_model();
    sandbox.run("select losses --top 0.3 --out selection");
    sandbox.run("export selection --format parquet --out export");
    sandbox.run("fit bliss pool --target target --proxy warm --steps 2 --out scorer");
    sandbox.python("check_tables.py", "pool losses selection export warm scorer");
}

#[test]
#[ignore = "needs Python with tests/python/requirements.txt"]
fn transformers_loads_what_we_trained_and_finds_the_same_losses() {
    let sandbox = Sandbox::with_model();
    let llama = json!({
        "model_type": "llama", "vocab_size": 320, "hidden_size": 256, "intermediate_size": 300, "num_hidden_layers": 2,
        "num_attention_heads": 8, "num_key_value_heads": 2, "tie_word_embeddings": true,
        "rope_scaling": {"rope_type": "linear", "factor": 2.0},
    });
    sandbox.write("llama.json", llama.to_string());
    sandbox.run(
        "train pool --model llama.json --steps 20 --out llama --save-dtype bf16 --max-shard-size 1",
    );
    sandbox.run("score pool --model llama --per-token --out llama-losses");
    assert!(sandbox.path("llama/model.safetensors.index.json").exists());
    sandbox.python("check_losses.py", "pool warm losses llama llama-losses");
}

#[test]
#[ignore = "needs Python with tests/python/requirements.txt"]
fn every_kind_of_tokenizer_gives_the_ids_of_the_python_package() {
    let sandbox = Sandbox::empty();
    sandbox.python("make_tokenizers.py", ".");
    let mut stores = String::new();
    for entry in std::fs::read_dir(sandbox.path("tokenizers")).unwrap() {
        let name = entry.unwrap().path().file_stem().unwrap().to_str().unwrap().to_owned();
        sandbox.run(&format!(
            "tokenize text.jsonl --tokenizer tokenizers/{name}.json --seq-len 50 --out {name}"
        ));
        stores += &format!(" {name}");
    }
    sandbox.run("tokenize text.jsonl --train-bpe 500 --seq-len 50 --out trained");
    sandbox.python("check_ids.py", &format!("trained{stores}"));
}
