//! `tokensift eval`: tasks, and bits per byte.

use serde_json::{Value, json};

use crate::sandbox::Sandbox;

fn lines(items: impl IntoIterator<Item = Value>) -> String {
    items.into_iter().map(|item| item.to_string() + "\n").collect()
}

#[test]
fn a_model_that_knows_the_answers_gets_them_right_in_every_kind_of_task() {
    let sandbox = Sandbox::empty();
    let facts = [("cat", "sleeps", 7), ("goat", "eats", 12)];
    let solved = |n: usize| {
        let (animal, deed, legs) = facts[n.count_ones() as usize % 2];
        format!("Question: {animal}\nAnswer: it {deed}\n#### {legs}\n\n")
    };
    sandbox.write_documents(
        "facts.jsonl",
        (0..200).map(|n| solved(n) + &solved(n / 2) + &solved(n / 4)),
    );
    sandbox.run("tokenize facts.jsonl --train-bpe 280 --seq-len 96 --pack document --out facts");
    sandbox.run("train facts --model nano --steps 120 --batch-size 4 --out model");

    // The third item of each task has a wrong label.
    let items = [(facts[0], facts[0]), (facts[1], facts[1]), (facts[0], facts[1])];
    let task = |name: &str, item: &dyn Fn(&str, &str, i32) -> Value| {
        sandbox.write(name, lines(items.map(|(asked, (_, deed, legs))| item(asked.0, deed, legs))));
    };
    let choices = ["it sleeps", "it eats"];
    task(
        "arc",
        &|animal, _, legs| json!({"question": animal, "choices": {"text": choices, "label": ["7", "12"]}, "answerKey": legs}),
    );
    task(
        "foundry",
        &|animal, _, legs| json!({"query": format!("Question: {animal}"), "choices": choices, "gold": format!("{}.0", legs / 12)}),
    );
    task(
        "last",
        &|animal, deed, _| json!({"text": format!("Question: {animal}\nAnswer: it {deed}")}),
    );
    task(
        "gsm",
        &|animal, deed, legs| json!({"question": animal, "answer": format!("it {deed}\n#### {legs}")}),
    );
    let tasks =
        "--task arc_easy=arc --task piqa=foundry --task lambada=last --task gsm8k=gsm --shots 1";
    let result = sandbox.run(&format!("eval model {tasks} --out result"));
    for (name, figures) in result["tasks"].as_object().unwrap() {
        assert_eq!(figures["acc"], 2.0 / 3.0, "{name}");
        assert!((figures["acc_stderr"].as_f64().unwrap() - 1.0 / 3.0).abs() < 1e-9);
    }
    let column = |task, name| {
        sandbox.column(&format!("select {name} from result where task = '{task}' order by item"))
    };
    assert_eq!(column("arc_easy", "log_likelihoods"), column("piqa", "log_likelihoods"));
    assert_eq!(column("gsm8k", "written")[1], " it eats\n#### 12\n\n");
    assert!(sandbox.text("eval model --task arc_easy=arc --limit 2").contains("1.0000 ± 0"));
}

#[test]
fn a_broken_task_is_refused_with_its_place() {
    let sandbox = Sandbox::with_model();
    let good = json!({"goal": "a", "sol1": "b", "sol2": "c", "label": 1});
    sandbox.write(
        "hidden.jsonl",
        lines([good.clone(), json!({"goal": "a", "sol1": "b", "sol2": "c", "label": -1})]),
    );
    sandbox.write("good.jsonl", lines([good]));
    sandbox.write("gsm.jsonl", lines([json!({"question": "a", "answer": "#### 1"})]));
    sandbox.write("empty.jsonl", "\n");
    for (options, code, causes) in [
        ("--task piqa=hidden.jsonl", 1, ["hidden.jsonl, line 2", "without answers"]),
        ("--task sciq=good.jsonl", 1, ["good.jsonl, line 1", "no field \"support\" (found: goal"]),
        ("--task mine=good.jsonl", 1, ["none of the tasks", "winogrande"]),
        ("--task piqa=empty.jsonl", 1, ["empty.jsonl", "no records"]),
        ("--task gsm8k=gsm.jsonl", 1, ["gsm.jsonl", "--shots"]),
        ("--task piqa=good.jsonl --task piqa=good.jsonl", 2, ["piqa", "twice"]),
        ("--task piqa=good.jsonl --shots 2", 2, ["--shots", "zero-shot"]),
        ("", 2, ["--data", "--task"]),
    ] {
        sandbox.refuses(&format!("eval warm {options} --out out"), code, &causes);
    }
}

#[test]
fn bits_per_byte_is_the_loss_of_the_text_over_its_size() {
    let sandbox = Sandbox::with_model();
    let text = "q naïve 日本語 🙂 The goat eats";
    sandbox.write_documents("text.jsonl", [text.into()].into_iter());
    sandbox.run("tokenize text.jsonl --tokenizer pool --seq-len 99 --out text");
    sandbox.run("score text --model warm --per-token --out tokens");
    let losses = sandbox.column("select token_scores from tokens").remove(0);
    let nats: f64 =
        losses.as_array().unwrap().iter().rev().skip(1).map(|loss| loss.as_f64().unwrap()).sum();
    let found = sandbox.run("eval warm --data text")["bits_per_byte"].as_f64().unwrap();
    assert!((found - nats / 2f64.ln() / (text.len() - 1) as f64).abs() < 1e-5);
}
