//! The client that the Autobahn suite tests: `autobahn_client URL`, started by `autobahn/run`.

use halyard_ws::{Client, Error, Message};

const AGENT: &str = "halyard-ws";

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let url = std::env::args().nth(1).ok_or("usage: autobahn_client URL")?;
    let builder = Client::builder();
    #[cfg(feature = "deflate")]
    let builder = builder.deflate(halyard_ws::Deflate::new());
    let client = builder.build()?;

    let mut ws = client.connect(format!("{url}/getCaseCount")).await?;
    let Some(Message::Text(count)) = ws.recv().await.transpose()? else { return Err("no case count".into()) };
    ws.close().await?;

    for case in 1..=count.parse::<u32>()? {
        // Many cases break the protocol on purpose. The suite judges how the connection ended.
        if let Err(error) = echo(&client, format!("{url}/runCase?case={case}&agent={AGENT}")).await {
            eprintln!("case {case}: {error}");
        }
    }

    // The suite answers once it has written the reports, which can take longer than the default deadlines.
    let patient = Client::builder().open_timeout(std::time::Duration::from_secs(300)).build()?;
    patient.connect(format!("{url}/updateReports?agent={AGENT}")).await?.drain().await?;
    Ok(())
}

async fn echo(client: &Client, url: String) -> Result<(), Error> {
    let mut ws = client.connect(url).await?;
    while let Some(message) = ws.recv().await {
        ws.feed(message?).await?;
    }
    Ok(())
}
